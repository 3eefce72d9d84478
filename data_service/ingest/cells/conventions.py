"""The decimal mark and the order of dates, where no setting gives them.

Most cells can be read in one way only, such as 12,5 and 25/04/2020. They are read so, and they
are witnesses. The open ones, such as 1,234 and 03/04/2020, follow the witnesses if those are
unanimous and not few. Otherwise the file is refused.

So if a file loads both with and without some person's rows, everyone else's cells are read alike
in both: the witnesses that settled the smaller file are in the larger, where none opposes them.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from apexdp._errors import InvalidInput, excerpt

# What one cell says, as casts.sql codes it.
FIRST, SECOND, AMBIGUOUS = 1, 2, 3
AMBIGUOUS_BUT_FIRST = 4  # 1,234 among integers: a witness, which needs others like any open cell
FIRST_BY_DEFAULT = 5  # 1.234 in a file that is not split by semicolons: no vote can change it
EVIDENCE_CODES = (FIRST, SECOND, AMBIGUOUS, AMBIGUOUS_BUT_FIRST, FIRST_BY_DEFAULT)

_FEWEST_VOTES = 2
_AMBIGUOUS_PER_VOTE = 10


@dataclass(frozen=True)
class Convention:
    setting: str
    choices: tuple[str, str]
    meanings: tuple[str, str]


DECIMAL = Convention("decimal", (".", ","), ("a decimal point", "a decimal comma"))
DATE_ORDER = Convention("date_order", ("dmy", "mdy"), ("the day first", "the month first"))


@dataclass
class Tally:
    convention: Convention
    counts: Counter[int] = field(default_factory=Counter)
    examples: dict[int, str] = field(default_factory=dict)

    def add(self, evidence: int, count: int, column: str, example: Callable[[], str]) -> None:
        self.counts[evidence] += count
        if evidence not in self.examples:
            self.examples[evidence] = f"{excerpt(example())} in the column {excerpt(column)}"

    def leaning(self) -> str:
        first = self.counts[FIRST] + self.counts[AMBIGUOUS_BUT_FIRST]
        return self.convention.choices[self.counts[SECOND] > first]

    def matters(self) -> bool:
        return any(
            self.counts[evidence] for evidence in (AMBIGUOUS, AMBIGUOUS_BUT_FIRST, FIRST_BY_DEFAULT)
        )

    def unanimous(self) -> str | None:
        """The way that every witness shows, if there is any."""
        first, second = self.counts[FIRST] + self.counts[AMBIGUOUS_BUT_FIRST], self.counts[SECOND]
        return self.leaning() if bool(first) != bool(second) else None

    def verdict(self) -> str:
        """How the open cells are read."""
        counts = self.counts
        undecided = counts[AMBIGUOUS] + counts[AMBIGUOUS_BUT_FIRST]
        votes = counts[FIRST] + counts[AMBIGUOUS_BUT_FIRST] + counts[SECOND]
        enough = votes >= max(_FEWEST_VOTES, undecided / _AMBIGUOUS_PER_VOTE)
        if counts[FIRST_BY_DEFAULT] and counts[SECOND]:
            raise self._refusal(FIRST_BY_DEFAULT)
        if undecided and not (enough and self.unanimous()):
            raise self._refusal(AMBIGUOUS if counts[AMBIGUOUS] else AMBIGUOUS_BUT_FIRST)
        return self.leaning()

    def _refusal(self, evidence: int) -> InvalidInput:
        setting, choices, meanings = vars(self.convention).values()
        seen = [
            f"{self.examples[side]} has {meaning}"
            for side, meaning in zip((FIRST, SECOND), meanings, strict=True)
            if self.counts[side]
        ]
        why = "no other cell shows which"
        if len(seen) == 2:
            why = f"other cells disagree: {seen[0]}, and {seen[1]}"
        elif seen:
            why = f"other cells do not settle it, though {seen[0]}"
        return InvalidInput(
            f"{self.examples[evidence]} is ambiguous: it could have {meanings[0]} or "
            f"{meanings[1]}, and {why}. "
            f'Set {setting} = "{choices[0]}" or {setting} = "{choices[1]}" under [source].'
        )
