"""Formats numbers and labels, and words an answer's accuracy, for every place that shows them."""

from collections.abc import Sequence
from decimal import Decimal

from apexdp._protocols import AggregateLike, AnswerLike

_IN_RANKS = ("quantile", "minimum", "maximum")
_COUNTS = ("count", "distinct")
_ONLY_NOISE = "cover the noise, not sampling error"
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


def promise(answer: AnswerLike) -> list[str]:
    """The sentences that state an answer's error bounds, and how sure its intervals are."""
    sure = f"{(Decimal(repr(answer.confidence)) * 100).normalize():f}% confidence"
    has_bins = answer.aggregate or answer.chosen_by
    claims = _claims_about_bins(answer) if has_bins else error_bounds(answer.aggregates)
    said, bounded = [], any(map(any, answer.intervals))
    if claims:
        listed = "; ".join([*claims[:-1], f"and {claims[-1]}"]) if claims[1:] else claims[0]
        wider = " A NULL group may have a wider interval." * _has_null_key(answer)
        said.append(f"With {sure}, {listed}.{wider}")
    if bounded:
        said.append(f"The intervals all hold at once with {sure}, and {_ONLY_NOISE}.")
    elif not claims and answer.rows:
        said.append("These values come from noisy numbers, and have no error bounds.")
    return said


def caveats(answer: AnswerLike) -> list[str]:
    """The sentences to show with an answer, starting with its accuracy promise.

    The rest give the limits of that promise, and say whether a stored answer was reused.
    """
    said = promise(answer)
    has_bins = answer.aggregate or answer.chosen_by
    measured = list(filter(None, [answer.aggregate] if has_bins else answer.aggregates))
    if any(each.kind not in _COUNTS for each in measured):
        said.append("The truth is about values clamped to their declared bounds.")
    if any(each.kind in _IN_RANKS and each.error for each in measured):
        any_value = ", so a small group may get any value" * (not any(map(any, answer.intervals)))
        said.append(f"A rank is a row's place in sorted order{any_value}.")
    gridded = answer.bins if answer.aggregate and answer.aggregate.kind == "quantile" else ()
    if step := max(((x.high or 0) - (x.low or 0) for x in gridded), default=0):
        said.append(f"Each value stands for a step of the grid, up to {number(step)} wide.")
    if answer.max_rows:
        kept = counted(answer.max_rows, "row")
        said.append(f"That is about the kept rows: at most {kept} of each person.")
    return (
        said + ([_BASIS_NOTES[answer.basis]] if answer.basis in _BASIS_NOTES else []) + answer.notes
    )


def noisy_columns(answer: AnswerLike) -> list[bool]:
    """For each column, whether it is known to be noisy: it has intervals, or is an aggregate."""
    names = {each.name for each in answer.aggregates}
    return [
        (name in names and kind != "text") or any(row[place] for row in answer.intervals)
        for place, (name, kind) in enumerate(zip(answer.columns, answer._kinds, strict=True))
    ]


def _has_null_key(answer: AnswerLike) -> bool:
    keys = [place for place, noisy in enumerate(noisy_columns(answer)) if not noisy]
    return any(row[place] is None for place in keys for row in answer.rows)


def error_bounds(aggregates: Sequence[AggregateLike]) -> list[str]:
    """A clause for each error bound that some aggregates have, such as "n is within ±50"."""
    names: dict[str, dict[str, None]] = {}
    for each in aggregates:
        if each.error:
            among = f" in groups of {each.min_count:,} values or more" if each.min_count else ""
            names.setdefault(_within(each.error, each.kind) + among, {})[each.name] = None
    return [
        f"{', '.join(shortened(name, 60) for name in alike)} "
        f"{'is' if len(alike) == 1 else 'are each'} {bound}"
        for bound, alike in names.items()
    ]


def _within(error: float, kind: str) -> str:
    return f"within ±{number(error)}{' ranks' * (kind in _IN_RANKS)}"


def _claims_about_bins(answer: AnswerLike) -> list[str]:
    """Clauses that state the error bounds of the choice of bins, and of their values."""
    claims = []
    if (by := answer.chosen_by) and by.error:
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
    if (values := answer.aggregate) and values.error:
        among = f" of {values.min_count:,} values or more" if values.min_count else ""
        claims.append(
            f"every {values.kind}{among} is {_within(values.error, values.kind)} of the truth"
        )
    return claims
