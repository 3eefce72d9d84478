"""Draws an answer as a table with bars, in text."""

import textwrap
from functools import cache, lru_cache

from apexdp import Answer
from apexdp._display import caveats, shortened
from apexdp._tables import Bar, ShownColumn, extent, position, shown_columns, why_empty
from gateway.presentation import reports
from gateway.presentation.output import Report, TextColumn

_SOLID, _SHADED = "█", "░"
_NARROWEST, _WIDEST = 10, 60


def of_answer(answer: Answer, width: int) -> Report:
    """An answer's rows, with bars for as many noisy columns as fit a terminal of this width."""
    said = [*caveats(answer), reports.receipt(answer)]
    said = [line for sentence in said for line in textwrap.wrap(sentence, max(width, 20))]
    if not answer.rows:
        return Report(before=[why_empty(answer)], after=said)
    columns = shown_columns(answer)
    texts = [_texts(each, width) for each in columns]
    room = width - 1 - sum(2 + max(map(len, [x.header, *x.cells])) for y in texts for x in y)
    # With one row, each bar would only fill its own axis.
    charted = [at for at, each in enumerate(columns) if each.bars]
    if len(charted) > 1:
        charted = charted[: max(room + 2, 0) // (_NARROWEST + 2) if len(answer.rows) > 1 else 0]
    shaded = False
    for at in charted:
        length = min(max((room + 2) // len(charted) - 2, _NARROWEST), _WIDEST)
        drawn = _bars(columns[at].bars, length)
        texts[at].append(TextColumn("", drawn))
        shaded |= any(_SHADED in each for each in drawn)
    key = [f"{_SHADED} is where the bar may truly end."] * shaded
    return Report.of_columns([part for parts in texts for part in parts], after=[*key, *said])


def _texts(column: ShownColumn, width: int) -> list[TextColumn]:
    """A column's values and their intervals, with long names and labels cut short."""
    values, *rest = reports.text_columns(column)
    most = max(width // 2, 20)
    cells = values.cells if column.numeric else [shortened(x, most) for x in column.short_texts()]
    header = shortened(column.name, 20 if column.noisy else max([20, *map(len, cells)]))
    return [values._replace(header=header, cells=cells), *rest]


def _bars(bars: list[Bar], length: int) -> list[str]:
    # A solid bar means that the true value reaches at least that far. A true count is never
    # negative, so a negative noisy count is drawn as 0.
    bars = [x._replace(value=x.low) if x.low == 0 > (x.value or 0) else x for x in bars]
    ends = extent(bars)

    @cache  # a long answer repeats its numbers
    def place(value: float | None) -> int:
        return round(position(value or 0, ends) * length)

    return [_drawn(place(0), *map(place, bar)) for bar in bars]


@lru_cache(maxsize=4096)
def _drawn(zero: int, value: int, low: int, high: int) -> str:
    """One bar, given its places: solid, and shaded over its interval. A NULL has none."""
    first, last = sorted((zero, value))
    solid = (" " * first + _SOLID * (last - first)).ljust(high)
    return solid[:low] + _SHADED * (high - low) + solid[high:]
