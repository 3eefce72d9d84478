"""Draws an answer as a bar chart in text."""

import textwrap

from apexdp import Answer
from apexdp._display import Bar, bars, between, caveats, extent, number, shortened
from gateway.presentation import reports
from gateway.presentation.output import Report

_SOLID, _SHADED = "█", "░"
_NARROWEST, _WIDEST = 10, 60


def of_answer(answer: Answer, columns: int) -> Report:
    """An answer's table with a bar for each bin, sized for a terminal `columns` wide."""
    shown, said = bars(answer), [*caveats(answer), reports.receipt(answer)]
    said = [line for sentence in said for line in textwrap.wrap(sentence, max(columns, 20))]
    if not (answer.aggregate and shown):
        rows = [[bar.caption] for bar in shown]
        none = [] if rows else ["No bin was chosen."]
        return Report(headers=["chosen"], rows=rows, before=none, after=said)
    headers = ("", shortened(answer.aggregate.name, 20), "between", "")
    cells = [(shortened(bar.caption, columns // 2), bar.value, between(bar)) for bar in shown]
    taken = sum(
        2 + max(len(number(x) if isinstance(x, int | float) else x or "") for x in column)
        for column in zip(headers[:3], *cells, strict=True)
    )
    # A solid bar means that the true value reaches at least that far. A true count is never
    # negative, so a negative noisy count is drawn as 0.
    shown = [x._replace(value=x.low) if x.low == 0 > (x.value or 0) else x for x in shown]
    width, ends = min(max(columns - taken - 1, _NARROWEST), _WIDEST), extent(shown)
    drawn = [(*row, _drawn(bar, *ends, width)) for row, bar in zip(cells, shown, strict=True)]
    key = [f"{_SHADED} is where the bar may truly end."] * any(_SHADED in row[-1] for row in drawn)
    if not any(row[2] for row in cells):
        headers = (*headers[:2], "", "")
    return Report(headers, drawn, after=[*key, *said])


def _drawn(bar: Bar, start: float, end: float, width: int) -> str:
    """One bar, on an axis from `start` to `end`: solid, and shaded over its error interval."""

    def place(value: float | None) -> int:
        return round(((value or 0) - start) / (end - start) * width)

    first, last = sorted((place(0), place(bar.value)))
    low, high = (0, 0) if bar.low is None else (place(bar.low), place(bar.high))
    return "".join(
        _SHADED if low <= at < high else _SOLID if first <= at < last else " "
        for at in range(width)
    )
