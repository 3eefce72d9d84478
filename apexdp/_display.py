"""Formats numbers, labels and answers for display in a terminal, a notebook or the console."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from apexdp._protocols import AnswerLike, BinLike

_RANGE = re.compile(r"(?P<term>.+?) >= (?P<low>.+?) AND (?P=term) (?P<sign><=?) (?P<high>.+)")
_EDGE = re.compile(r"(?:(?:DATE|TIMESTAMP) '(?=[^']*'$))?([-+\d][-+\d.:E ]*)'?")
_LONGEST_RANGE = 300
_MOST_ORDERED_ROWS, _MOST_NAMED_ROWS = 32, 120
_BASIS_NOTES = {
    "stored": "It was reused from an earlier answer.",
    "tightened": "An earlier answer was made more accurate, for the difference in price.",
    "family": "All ranges of this column were answered at once, so further ones are free.",
}


def visible(text: str) -> str:
    """The text with each unprintable character written as an escape.

    Control characters could otherwise send commands to a terminal, or reorder a line.
    """
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def number(value: float, digits: int = 6) -> str:
    """A number without an exponent, to `digits` significant digits. Whole digits are all kept."""
    if abs(value) >= 10 ** (digits - 1) or value == int(value):
        return f"{value:,.0f}"
    return f"{Decimal(f'{value:.{digits}g}'):,f}"


def shortened(text: str, most: int) -> str:
    """The text cut to at most `most` characters, ending in an ellipsis if it was cut."""
    return text if len(text) <= most else text[: most - 1] + "…"


def counted(count: int, noun: str) -> str:
    """A count with its noun in the singular or the plural, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def key_text(key: object) -> str:
    """A GROUP BY value as text, so that a year or a code gets no thousands separator."""
    return str(key).lower() if isinstance(key, bool) else str(key)


def caveats(answer: AnswerLike) -> list[str]:
    """The sentences to show with an answer. The first is its accuracy promise.

    The rest give the limits of that promise, and say whether a stored answer was reused.
    """
    said = [_accuracy_promise(answer)]
    if answer.aggregate and answer.aggregate.kind == "quantile":
        said.append("A rank is a row's place in sorted order, so a small group may get any value.")
        if step := max(((x.high or 0) - (x.low or 0) for x in answer.bins), default=0):
            said.append(f"Each value stands for a step of the grid, up to {number(step)} wide.")
    if answer.max_rows:
        kept = counted(answer.max_rows, "row")
        said.append(f"That is about the kept rows: at most {kept} of each person.")
    return (
        said + ([_BASIS_NOTES[answer.basis]] if answer.basis in _BASIS_NOTES else []) + answer.notes
    )


def _accuracy_promise(answer: AnswerLike) -> str:
    """One sentence that states the answer's error bounds and the confidence that they hold."""
    claims = []
    if by := answer.chosen_by:
        among = f" of {by.min_count:,} values or more" if by.min_count else ""
        if answer.threshold is None:
            unit = "rows" if by.kind == "count" else f"in {by.name}"
            claims.append(
                f"these are the top {answer.limit}, up to a difference of {number(by.error)} {unit}"
            )
        else:
            high, low = (number(answer.threshold + step) for step in (by.error, -by.error))
            whose = "" if by.kind == "count" else f" with {by.name}"
            claims.append(f"every bin{among}{whose} above {high} is listed, and none below {low}")
    if values := answer.aggregate:
        among = f" of {values.min_count:,} values or more" if values.min_count else ""
        unit = " ranks" * (values.kind == "quantile")
        clamped = ", with values clamped to the column's bounds" * (values.kind != "count")
        bound = f"±{number(values.error)}{unit} of the truth{clamped}"
        claims.append(f"every {values.kind}{among} is within {bound}")
    confidence = (Decimal(repr(answer.confidence)) * 100).normalize()
    return f"With {confidence:f}% confidence, {'; and '.join(claims)}."


class Bar(NamedTuple):
    """A bin as a chart shows it. `low` and `high` are the ends of its error interval."""

    caption: str
    value: float | None
    low: float | None
    high: float | None


def bars(answer: AnswerLike, most: int | None = None) -> list[Bar]:
    """A bar for each of the answer's bins, or only for the first `most`."""
    return [Bar(_caption(each), each.value, *_bounds(each, answer)) for each in answer.bins[:most]]


def between(bar: Bar) -> str:
    """A bar's interval in the form "10 and 20", or "" if it has none."""
    if bar.low is None or bar.high is None:
        return ""
    return f"{number(bar.low)} and {number(bar.high)}"


def extent(shown: Sequence[Bar]) -> tuple[float, float]:
    """The ends of an axis that holds 0 and every bar."""
    ends = [end for bar in shown for end in bar[1:] if end is not None]
    low, high = min([0, *ends]), max([0, *ends])
    return low, high if high > low else 1


def side_by_side(shown: Sequence[Bar]) -> bool:
    """Whether there are too many bars for a row each, so that a chart should use columns.

    A column chart labels only a few bars. Numbers and dates in order can do without their labels,
    but names cannot, so the limit is higher for names.
    """
    ordered = all(bar.caption.lstrip("-")[:1].isdecimal() for bar in shown)
    return len(shown) > (_MOST_ORDERED_ROWS if ordered else _MOST_NAMED_ROWS)


def _bounds(each: BinLike, answer: AnswerLike) -> tuple[float | None, float | None]:
    """The interval in which a bin's true value lies, or two Nones if there is none to draw."""
    aggregate, value = answer.aggregate, each.value
    # A quantile's error is a number of ranks, which cannot be drawn on an axis of values.
    if aggregate is None or value is None or aggregate.kind == "quantile":
        return None, None
    if aggregate.kind == "count":
        return max(value - int(aggregate.error), 0), max(value + int(aggregate.error), 0)
    if aggregate.kind == "sum":
        return value - aggregate.error, value + aggregate.error
    return each.low, each.high


def _caption(each: BinLike) -> str:
    parts = [_part(name, key) for name, key in each.keys.items()] if each.keys else []
    return visible(" · ".join(parts) or _range(each.label))


def _part(name: str, key: object) -> str:
    return f"{name}: {'yes' if key else 'no'}" if isinstance(key, bool) else _range(str(key))


def _range(label: str) -> str:
    """A shorter label for a simple range: `age >= 0 AND age < 20` becomes `0 ≤ age < 20`."""
    found = _RANGE.fullmatch(label) if len(label) < _LONGEST_RANGE else None
    low, high = (_EDGE.fullmatch(found[end]) if found else None for end in ("low", "high"))
    if not (found and low and high):
        return label
    return f"{low[1]} ≤ {found['term']} {'≤' if found['sign'] == '<=' else '<'} {high[1]}"
