"""Shows an answer as a pandas data frame, a Matplotlib plot or an HTML table.

pandas and Matplotlib are optional and slow to load, so each is imported only when it is used.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import TYPE_CHECKING, Any

from apexdp._display import (
    Bar,
    bars,
    between,
    caveats,
    counted,
    extent,
    number,
    shortened,
    side_by_side,
)
from apexdp._protocols import AnswerLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_MOST_ROWS = 100  # of the HTML view
_BAR, _INK = "#7fb2d6", "#16384f"


@contextmanager
def _needs_extra(name: str) -> Iterator[None]:
    """If an import inside the block fails, say which of the package's extras to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name}. Install the extra: pip install 'apexdp[{name}]'",
            name=error.name,
        ) from None


def frame(answer: AnswerLike) -> "DataFrame":
    """The data frame of `Answer.to_pandas`. Its `attrs` hold the answer's other fields."""
    with _needs_extra("pandas"):
        import pandas

    names = list(answer.bins[0].keys or ()) if answer.bins else []
    columns: dict[str, list[Any]] = {
        name: [(each.keys or {})[name] for each in answer.bins] for name in names
    } or {"label": [each.label for each in answer.bins]}
    if answer.aggregate:
        shown = bars(answer)
        for name in ("value", "low", "high"):
            cells = [getattr(bar, name) for bar in shown]
            while name in columns:  # if a GROUP BY item has this name, rename our column
                name += "_"
            columns[name] = [float("nan") if cell is None else cell for cell in cells]
    table = pandas.DataFrame(columns, pandas.Index([each.index for each in answer.bins]))
    table.attrs = {name: value for name, value in answer.to_dict().items() if name != "bins"}
    return table


def plot(answer: AnswerLike, axes: "Axes | None") -> "Axes":
    """Draw the bar chart of `Answer.plot`, on new axes if none are given, and return the axes."""
    if answer.aggregate is None:
        raise ValueError(
            "This answer only chooses bins, so it has no values to plot. Ask for them too: "
            "SELECT the group and COUNT(*)."
        )
    shown = bars(answer)
    upright = side_by_side(shown)
    if axes is None:
        with _needs_extra("plot"):
            from matplotlib import pyplot

        height = (4.5 if upright else 1.4 + 0.3 * len(shown)) + 0.6 * len(answer.notes)
        axes = pyplot.subplots(figsize=(8, height), layout="constrained")[1]
    _draw(axes, shown, upright)
    along, across = (axes.xaxis, axes.yaxis) if upright else (axes.yaxis, axes.xaxis)
    named = range(0, len(shown), -(-len(shown) // 12) if upright else 1)
    # Between two dollar signs, Matplotlib would otherwise read a label as a formula.
    turned: dict[str, Any] = {"rotation": 30, "ha": "right"} if upright else {}
    captions = [shortened(shown[at].caption, 40) for at in named]
    along.set_ticks(named, captions, parse_math=False, **turned)
    across.set_label_text(shortened(answer.aggregate.name, 60), parse_math=False)
    across.set_major_formatter(lambda value, _: number(value))
    title = "\n".join([caveats(answer)[0], *answer.notes])
    axes.set_title(title, loc="left", fontsize="medium", wrap=True, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _draw(axes: "Axes", shown: list[Bar], upright: bool) -> None:
    values = [bar.value or 0 for bar in shown]
    bounded = [(at, bar.low, bar.high) for at, bar in enumerate(shown) if bar.low is not None]
    places, lows, highs = ([each[at] or 0 for each in bounded] for at in range(3))
    if upright:
        axes.stairs(values, [at - 0.5 for at in range(len(shown) + 1)], fill=True, color=_BAR)
        axes.vlines(places, lows, highs, color=_INK, linewidth=0.8)
    else:
        axes.barh(range(len(shown)), values, color=_BAR)
        axes.hlines(places, lows, highs, color=_INK, linewidth=2)
        axes.invert_yaxis()


def html(answer: AnswerLike) -> str:
    """The table with bars that Jupyter shows for an answer."""
    shown = bars(answer, _MOST_ROWS)
    headers = ["", answer.aggregate.name, "between", ""] if answer.aggregate else ["chosen"]
    head = "".join(f"<th>{escape(header)}</th>" for header in headers)
    ends = extent(shown)
    rows = "".join(_row(bar, *ends) for bar in shown)
    more = len(answer.bins) - len(shown)
    notes = [f"{counted(more, 'more bin')} not shown: to_pandas() has all."] * bool(more)
    notes += ["No bin was chosen."] * (not shown) + caveats(answer)
    notes.append(f"It cost ε = {number(answer.epsilon)}.")
    # The classes keep Jupyter from typesetting a label that has dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><thead><tr>{head}</tr></thead>'
        f"<tbody>{rows}</tbody></table><p>{escape(' '.join(notes))}</p></div>"
    )


def _row(bar: Bar, start: float, end: float) -> str:
    def strip(low: float, high: float, style: str) -> str:
        left, width = ((length / (end - start)) for length in (low - start, high - low))
        place = f"position:absolute;left:{left:.2%};width:{width:.2%};min-width:1px"
        return f'<div style="{place};{style}"></div>'

    caption = f'<th style="text-align:left">{escape(shortened(bar.caption, 200))}</th>'
    if bar.value is None:
        return f"<tr>{caption}</tr>"
    drawn = strip(min(bar.value, 0), max(bar.value, 0), f"height:14px;background:{_BAR}")
    if bar.low is not None and bar.high is not None:
        drawn += strip(bar.low, bar.high, "top:6px;height:2px;background:currentColor")
    chart = f'<div style="position:relative;width:240px;height:14px">{drawn}</div>'
    cells = (number(bar.value), between(bar), chart)
    style = "text-align:right;white-space:nowrap"
    return f"<tr>{caption}" + "".join(f'<td style="{style}">{x}</td>' for x in cells) + "</tr>"
