"""Shows an answer's rows as a Matplotlib plot or an HTML table.

Matplotlib is optional and slow to load, so it is imported only when it is used.
"""

import math
from collections.abc import Iterator, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

from apexdp._display import caveats, counted, number, promise, shortened, visible
from apexdp._errors import excerpt, nearest
from apexdp._exports import needs_extra
from apexdp._protocols import AnswerLike
from apexdp._tables import (
    NULL,
    Bar,
    ShownColumn,
    captions,
    extent,
    position,
    shown_columns,
    side_by_side,
    why_empty,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 100  # of the HTML view
_MOST_CHARTS = 6  # in one figure
_BAR, _INK = "#7fb2d6", "#16384f"


def plot(answer: AnswerLike, axes: "Axes | None", column: str | None) -> "Axes":
    """Draw the bar charts of `Answer.plot`, on new axes if none are given, and return the first."""
    columns = shown_columns(answer)
    drawn, names = _to_plot(answer, columns, column), captions(answer, columns)
    most, upright = _MOST_CHARTS if axes is None else 1, side_by_side(names)
    said = [visible(each) for each in (*promise(answer), *answer.notes)]
    if len(drawn) > most:
        said.append(f"Not drawn: {counted(len(drawn) - most, 'more column')}. See column=.")
        drawn = drawn[:most]
    charts = [axes] if axes else _new_charts(len(drawn), len(names), upright=upright, said=said)
    for chart, each in zip(charts, drawn, strict=True):
        _draw(chart, each.bars, upright)
        _label(chart, each.name, names, upright=upright)
    # Wrapping reads dollar signs as a formula even without parse_math, so they are escaped.
    title = "\n".join(said).replace("$", r"\$")
    if len(charts) == 1:
        charts[0].set_title(title, loc="left", fontsize="medium", wrap=True)
    else:
        charts[0].figure.suptitle(title, x=0.01, ha="left", fontsize="medium", wrap=True)
        for chart in charts:
            chart.label_outer()
    return charts[0]


def _to_plot(answer: AnswerLike, columns: list[ShownColumn], name: str | None) -> list[ShownColumn]:
    found = [each for each in columns if each.noisy and each.numeric]
    if not found and answer.chosen_by:
        raise ValueError(
            "This answer only chooses bins, so it has no values to plot. Ask for them too: "
            "SELECT the group and COUNT(*)."
        )
    if not found:
        why = "None of its columns is a noisy number." if answer.rows else why_empty(answer)
        raise ValueError(f"This answer has no values to plot. {why}")
    if name is not None and not any(each.name == visible(name) for each in found):
        choices = nearest(name, (each.name for each in found))
        raise ValueError(f"No column of noisy numbers is called {excerpt(name)}. {choices}")
    return [each for each in found if name is None or each.name == visible(name)]


def _new_charts(count: int, rows: int, *, upright: bool, said: list[str]) -> list["Axes"]:
    """A new figure's axes, which share their captions."""
    with needs_extra("plot"):
        from matplotlib import pyplot

    height = (2.5 + 2 * count if upright else 1.4 + 0.3 * rows) + 0.4 * len(said)
    grid = pyplot.subplots(
        nrows=count if upright else 1,
        ncols=1 if upright else count,
        figsize=(8 if upright else max(8, 2 + 3 * count), height),
        layout="constrained",
        squeeze=False,
    )[1]
    return list(grid.flat)


def _draw(axes: "Axes", bars: list[Bar], upright: bool) -> None:
    values = [math.nan if bar.value is None else bar.value for bar in bars]
    bounded = [(at, bar.low, bar.high) for at, bar in enumerate(bars) if bar.low is not None]
    places, lows, highs = ([each[at] or 0 for each in bounded] for at in range(3))
    if upright:
        if bars:  # a NULL leaves a gap
            axes.stairs(values, [at - 0.5 for at in range(len(bars) + 1)], fill=True, color=_BAR)
        axes.vlines(places, lows, highs, color=_INK, linewidth=0.8)
        return
    axes.barh(range(len(bars)), values, color=_BAR)
    axes.hlines(places, lows, highs, color=_INK, linewidth=2)
    for at, bar in enumerate(bars):
        if bar.value is None:
            axes.text(0, at, f" {NULL}", va="center", style="italic", color="gray")


def _label(axes: "Axes", name: str, names: Sequence[str], *, upright: bool) -> None:
    along, across = (axes.xaxis, axes.yaxis) if upright else (axes.yaxis, axes.xaxis)
    named = range(0, len(names), -(-len(names) // 12) if upright else 1)
    # Between two dollar signs, Matplotlib would otherwise read a label as a formula.
    turned: dict[str, Any] = {"rotation": 30, "ha": "right"} if upright else {}
    along.set_ticks(named, [shortened(names[at], 40) for at in named], parse_math=False, **turned)
    if upright:
        axes.set_xlim(-1, len(names))
    else:
        axes.set_ylim(len(names) - 0.4, -0.6)
        axes.locator_params(axis="x", nbins=5)
    across.set_label_text(shortened(name, 60), parse_math=False)
    across.set_major_formatter(lambda value, _: number(value))
    axes.spines[["top", "right"]].set_visible(False)


def html(answer: AnswerLike) -> str:
    """The table with bars that Jupyter shows for an answer."""
    columns = shown_columns(answer, _MOST_ROWS)
    width = max(240 // max(sum(bool(each.bars) for each in columns), 1), 60)
    parts = [part for each in columns for part in _cells(each, width)]
    head, *rows = (f"<tr>{''.join(cells)}</tr>" for cells in zip(*parts, strict=True))
    more = len(answer.rows) - len(rows)
    notes = [f"{counted(more, 'more row')} not shown: rows_to_pandas() has all."] * bool(more)
    notes += [why_empty(answer)] * (not rows) + caveats(answer)
    notes.append(f"It cost ε = {number(answer.epsilon)}.")
    # The classes keep Jupyter from typesetting a label that has dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><thead>{head}</thead>'
        f"<tbody>{''.join(rows)}</tbody></table><p>{escape(visible(' '.join(notes)))}</p></div>"
    )


def _cells(column: ShownColumn, width: int) -> Iterator[list[str]]:
    """The HTML columns for one column of the result, each with its heading first."""
    tag = "td" if column.noisy else "th"
    style = "text-align:right;white-space:nowrap" if column.numeric else "text-align:left"
    yield [
        f'<th style="{style}">{escape(shortened(column.name, 200))}</th>',
        *(
            f'<{tag} style="{style}{";font-style:italic;opacity:0.6" * null}">'
            f"{escape(shortened(text, 200))}</{tag}>"
            for text, null in zip(column.short_texts(), column.nulls, strict=True)
        ),
    ]
    if column.betweens:
        cells = (f'<td style="{style}">{escape(text)}</td>' for text in column.betweens)
        yield [f'<th style="{style}">between</th>', *cells]
    if column.bars:
        ends = extent(column.bars)
        yield ["<th></th>", *(f"<td>{_drawn(bar, ends, width)}</td>" for bar in column.bars)]


def _drawn(bar: Bar, ends: tuple[float, float], width: int) -> str:
    def strip(low: float, high: float, style: str) -> str:
        left, right = position(low, ends), position(high, ends)
        place = f"position:absolute;left:{left:.2%};width:{right - left:.2%};min-width:1px"
        return f'<div style="{place};{style}"></div>'

    if bar.value is None:
        return ""
    drawn = strip(min(bar.value, 0), max(bar.value, 0), f"height:14px;background:{_BAR}")
    if bar.low is not None and bar.high is not None:
        drawn += strip(bar.low, bar.high, "top:6px;height:2px;background:currentColor")
    return f'<div style="position:relative;width:{width}px;height:14px">{drawn}</div>'
