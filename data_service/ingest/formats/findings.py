"""What reading the files showed, for the owner's report and for drafts."""

from collections import Counter
from dataclasses import dataclass, field

from apexdp._errors import excerpt


@dataclass
class Findings:
    # Settings that were not given, as the files turned out to need them.
    settings: dict[str, str] = field(default_factory=dict)
    # A word that was not UTF-8.
    legacy_word: str = ""
    # Lines that are not rows, by reason, and where the first of each is.
    left_out: Counter[str] = field(default_factory=Counter)
    first_left_out: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def leave_out(self, reason: str, where: str) -> None:
        self.left_out[reason] += 1
        self.first_left_out.setdefault(reason, where)

    def notes(self) -> list[str]:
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
