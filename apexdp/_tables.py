"""An answer's rows as people see them: each column as text, and as bars if it is a noisy number.

The command, the shell, notebooks and the console all draw from this.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from apexdp._display import key_text, noisy_columns, visible
from apexdp._fields import Cell, Interval
from apexdp._protocols import AnswerLike

NULL = "NULL"

_NO_INTERVAL = "no interval"
_YES_NO = {"true": "yes", "false": "no", NULL: NULL}
_RANGE = re.compile(r"(?P<term>.+?) >= (?P<low>.+?) AND (?P=term) (?P<sign><=?) (?P<high>.+)")
_EDGE = re.compile(r"(?:(?:DATE|TIMESTAMP) '(?=[^']*'$))?([-+\d][-+\d.:E ]*)'?")
_LONGEST_RANGE = 300
_MOST_ORDERED_ROWS, _MOST_NAMED_ROWS = 32, 120
_ROUNDING = 1e-13  # an interval this narrow, relative to its value, is only that of arithmetic
_MOST_DECIMALS, _LARGEST_PLAIN = 15, 1e21  # beyond these, a number is shown with an exponent


class Bar(NamedTuple):
    """A noisy number as a chart shows it. `low` and `high` are the ends of its interval."""

    value: float | None
    low: float | None
    high: float | None


@dataclass(frozen=True, kw_only=True)
class ShownColumn:
    """One column of a result. Its name and texts are safe to print."""

    name: str
    kind: str  # the field of `Value` that it uses, or "" if it has only NULLs
    noisy: bool
    nulls: list[bool]
    texts: list[str]
    betweens: list[str]  # each interval in the form "10 and 20". The list is empty if none has one
    bars: list[Bar]  # empty unless it holds noisy numbers

    @property
    def numeric(self) -> bool:
        """Whether it holds numbers, which are aligned to the right."""
        return self.kind in ("integer", "number") or (self.noisy and not self.kind)

    def short_texts(self) -> list[str]:
        """The texts, with `age >= 0 AND age < 20` and its like as `0 ≤ age < 20`."""
        return list(map(_range, self.texts)) if self.kind == "text" else self.texts


def shown_columns(answer: AnswerLike, most: int | None = None) -> list[ShownColumn]:
    """The columns of an answer, with all its rows or only the first `most`."""
    rows, intervals, found = answer.rows[:most], answer.intervals[:most], []
    described = zip(answer.columns, answer._kinds, noisy_columns(answer), strict=True)
    for place, (name, kind, noisy) in enumerate(described):
        cells: list[Any] = [row[place] for row in rows]
        ends = [row[place] for row in intervals]
        pairs = list(zip(cells, ends, strict=True))
        plotted = noisy and kind in ("integer", "number")
        worded = [_noisy_number(*x) if plotted else _other(*x, kind) for x in pairs]
        column = ShownColumn(
            name=visible(name),
            kind=kind,
            noisy=noisy,
            nulls=[cell is None for cell in cells],
            texts=[text for text, _ in worded],
            betweens=[between for _, between in worded] if any(ends) else [],
            bars=[Bar(cell, *(x or (None, None))) for cell, x in pairs] if plotted else [],
        )
        found.append(column)
    return found


def why_empty(answer: AnswerLike) -> str:
    """The sentence to show in place of a table with no rows."""
    return "No bin was chosen." if answer.chosen_by else "The result has no rows."


def captions(answer: AnswerLike, columns: Sequence[ShownColumn]) -> list[str]:
    """A chart's name for each row: its values in the columns that are not noisy."""
    parts = [
        [f"{each.name}: {_YES_NO[text]}" for text in each.texts]
        if each.kind == "boolean"
        else each.short_texts()
        for each in columns
        if not each.noisy
    ]
    if not parts and len(answer.bins) == len(answer.rows) == 1:
        return [visible(answer.bins[0].label)]
    return [" · ".join(row) for row in zip(*parts, strict=True)] or [""] * len(columns[0].texts)


def extent(bars: Sequence[Bar]) -> tuple[float, float]:
    """The ends of an axis that holds 0 and every bar."""
    ends = [end for bar in bars for end in bar if end is not None]
    low, high = min([0, *ends]), max([0, *ends])
    return low, high if high > low else 1


def position(value: float, ends: tuple[float, float]) -> float:
    """Where a value lies on an axis, from 0 to 1."""
    scale = max(-ends[0], ends[1])  # or the axis's length could overflow
    return (value / scale - ends[0] / scale) / (ends[1] / scale - ends[0] / scale)


def side_by_side(names: Sequence[str]) -> bool:
    """Whether there are too many captions for a row each, so that a chart should use columns.

    A column chart labels only a few bars. Numbers and dates in order can do without their labels,
    but names cannot, so the limit is higher for names.
    """
    ordered = all(x.lstrip("-")[:1].isdecimal() or x.startswith(NULL) for x in names)
    return len(names) > (_MOST_ORDERED_ROWS if ordered else _MOST_NAMED_ROWS)


def _other(cell: Cell, interval: Interval, kind: str) -> tuple[str, str]:
    """A value that is not a noisy number, and its interval, as text."""
    if cell is None:
        return NULL, ""
    between = " and ".join(_text(end, kind) for end in interval) if interval else _NO_INTERVAL
    return _text(cell, kind), between


def _text(cell: Cell, kind: str) -> str:
    if isinstance(cell, float):
        return f"{cell + 0:.15g}"
    if not isinstance(cell, str):
        return key_text(cell)
    if kind == "timestamp":
        return cell.replace("T", " ")
    if cell.strip("' ") in ("", NULL):  # quoted, so that it cannot be taken for NULL or a blank
        return "'" + cell.replace("'", "''") + "'"
    return visible(cell)


def _noisy_number(value: float | None, interval: Interval) -> tuple[str, str]:
    """A number and its interval as text, with two digits of the interval's half-width.

    Whole digits are all kept, and the ends are rounded outwards.
    """
    if value is None:
        return NULL, ""
    if not interval:
        return _exact(value, 6), _NO_INTERVAL
    low, high = interval
    if isinstance(value, int) and isinstance(low, int) and isinstance(high, int):
        return f"{value:,}", f"{low:,} and {high:,}"
    half, size = high / 2 - low / 2, max(abs(low), abs(high), abs(value))
    if half <= _ROUNDING * size:
        return _exact(value, 15), f"{_exact(low, 15)} and {_exact(high, 15)}"
    decimals = max(1 - math.floor(math.log10(half)), 0)
    if decimals > _MOST_DECIMALS or size >= _LARGEST_PLAIN:
        return f"{value:.15g}", f"{low!r} and {high!r}"
    # Numbers that the query itself has rounded get no zeros added.
    while decimals and all(round(x, decimals - 1) == x for x in (value, low, high)):
        decimals -= 1
    ends = -_rounded_up(-low, decimals), _rounded_up(high, decimals)
    shown, start, end = (f"{x:z,.{decimals}f}" for x in (value, *ends))
    return shown, f"{start} and {end}"


def _rounded_up(value: float, decimals: int) -> float:
    nearest = round(value, decimals)
    return nearest if nearest >= value else round(nearest + 10.0**-decimals, decimals)


def _exact(value: float, digits: int) -> str:
    """A number to so many significant digits, but with all its whole digits."""
    if isinstance(value, int):
        return f"{value:,}"
    if 10**digits <= abs(value) < _LARGEST_PLAIN:
        return f"{value:,.0f}"
    return f"{value:z,.{digits}g}"


def _range(label: str) -> str:
    found = _RANGE.fullmatch(label) if len(label) < _LONGEST_RANGE else None
    low, high = (_EDGE.fullmatch(found[end]) if found else None for end in ("low", "high"))
    if not (found and low and high):
        return label
    return f"{low[1]} ≤ {found['term']} {'≤' if found['sign'] == '<=' else '<'} {high[1]}"
