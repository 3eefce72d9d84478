"""Decides the decimal mark and the order of dates when the owner's settings do not give them.

Each of these conventions has two choices. Most cells fit only one, such as 12,5 and 25/04/2020.
They are read with that choice, and each is a vote for it. Ambiguous cells, such as 1,234 and
03/04/2020, follow the votes if those are unanimous and numerous enough. Otherwise the file is
refused.

So if a file loads both with and without some person's rows, everyone else's cells are read the same
in both: the votes that decided the smaller file are also in the larger, where none opposes them.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from apexdp._errors import InvalidInput, excerpt

# The codes with which casts.sql gives one cell's evidence. The first three are a vote for the first
# choice, a vote for the second, and an ambiguous cell.
FIRST, SECOND, AMBIGUOUS = 1, 2, 3
# 1,234 in a column of integers. It votes for the first choice, but also counts as ambiguous.
AMBIGUOUS_BUT_FIRST = 4
# 1.234 in a file whose separator is not a semicolon. It is always read with a decimal point, and
# the file is refused if any cell votes for a comma.
FIRST_BY_DEFAULT = 5
EVIDENCE_CODES = (FIRST, SECOND, AMBIGUOUS, AMBIGUOUS_BUT_FIRST, FIRST_BY_DEFAULT)

_FEWEST_VOTES = 2
_AMBIGUOUS_PER_VOTE = 10


@dataclass(frozen=True)
class Convention:
    """A setting under [source] that has two choices, with the words for each in messages."""

    setting: str
    choices: tuple[str, str]
    meanings: tuple[str, str]


DECIMAL = Convention("decimal", (".", ","), ("a decimal point", "a decimal comma"))
DATE_ORDER = Convention("date_order", ("dmy", "mdy"), ("the day first", "the month first"))


@dataclass
class Tally:
    """How many cells gave each kind of evidence about one convention, with an example of each."""

    convention: Convention
    counts: Counter[int] = field(default_factory=Counter)
    examples: dict[int, str] = field(default_factory=dict)

    def add(self, evidence: int, count: int, column: str, example: Callable[[], str]) -> None:
        """Count cells of one column. `example` is called only if an example is still needed."""
        self.counts[evidence] += count
        if evidence not in self.examples:
            self.examples[evidence] = f"{excerpt(example())} in the column {excerpt(column)}"

    def leaning(self) -> str:
        """Return the choice with more votes, or the first choice if they are tied."""
        first = self.counts[FIRST] + self.counts[AMBIGUOUS_BUT_FIRST]
        return self.convention.choices[self.counts[SECOND] > first]

    def matters(self) -> bool:
        """Whether any cell would be read differently under the two choices."""
        return any(
            self.counts[evidence] for evidence in (AMBIGUOUS, AMBIGUOUS_BUT_FIRST, FIRST_BY_DEFAULT)
        )

    def unanimous(self) -> str | None:
        """Return the choice that has all the votes, or None if there are none or they disagree."""
        first, second = self.counts[FIRST] + self.counts[AMBIGUOUS_BUT_FIRST], self.counts[SECOND]
        return self.leaning() if bool(first) != bool(second) else None

    def verdict(self) -> str:
        """Return the choice for ambiguous cells, or raise `InvalidInput` if it is in doubt."""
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
