"""Collects what is noticed while files are read, for the owner's report and for drafts."""

from collections import Counter
from dataclasses import dataclass, field

from apexdp._errors import excerpt


@dataclass
class Findings:
    """What one reading of a source detected, assumed and left out."""

    # Settings that the owner did not give, with the values that were detected in the files.
    settings: dict[str, str] = field(default_factory=dict)
    # The first word that was not UTF-8 and was read as Windows-1252.
    legacy_word: str = ""
    # For each reason to leave a row out: how many were left out, and where the first one is.
    left_out: Counter[str] = field(default_factory=Counter)
    first_left_out: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def leave_out(self, reason: str, where: str) -> None:
        """Record that the row at `where` was left out, and why."""
        self.left_out[reason] += 1
        self.first_left_out.setdefault(reason, where)

    def notes(self) -> list[str]:
        """Return the findings as sentences for the owner, without repeats."""
        notes = list(dict.fromkeys(self.remarks))
        if self.legacy_word:
            notes.append(
                f"Text that is not UTF-8 was read as Windows-1252: {excerpt(self.legacy_word)}. "
                "If that looks wrong, set encoding under [source]."
            )
        for reason, count in self.left_out.items():
            which = "1 row," if count == 1 else f"{count:,} rows, the first"
            notes.append(f"Left out {which} at {self.first_left_out[reason]}: {reason}.")
        return notes
