"""Decides what is measured for the quantiles, minimum and maximum of one argument."""

import math
import sys
from decimal import Decimal
from fractions import Fraction

from analyzer_service.language.syntax import Fault
from analyzer_service.query.aggregates import Aggregate, Argument
from analyzer_service.query.quantiles import Grid, Quantiles, Wanted
from analyzer_service.query.terms import SECONDS, Term
from apexdp._common import limits
from apexdp._common.rounding import round_up
from apexdp.v1 import plan_pb2 as pb

_WHOLE = 10**6  # a share is in millionths, and a second in microseconds
_MINIMUM, _MAXIMUM = Wanted(pb.QUANTILE_KIND_MINIMUM, 0), Wanted(pb.QUANTILE_KIND_MAXIMUM, _WHOLE)

# The most cells that a grid gets, unless the query gives a width. The price grows with the
# logarithm of their number, so only a large spend gets all the digits that a float has.
_USUAL, _COARSE, _FINE, _FINEST = 1_000, 50_000, 10**7, 2**52
_CELLS_BY_SPEND = ((1, _COARSE), (20, _FINE), (math.inf, _FINEST))
# The database can round a plain column to a coarse grid. A finer one needs every value in memory,
# so it is only for a nearly exact answer, on a table that is not known to be large.
_NEARLY_EXACT, _LARGE_TABLE = 10, limits.MAX_VALUES // 2
_MOST_LISTED = 2 * 10**7  # cells, over all bins and quantiles. More are quicker as rounded values
_TIME_WIDTHS = [
    count * SECONDS[unit] * _WHOLE
    for unit, counts in {
        "second": (1, 2, 5, 10, 30),
        "minute": (1, 2, 5, 10, 30),
        "hour": (1, 2, 6, 12),
        "day": (1, 2, 5, 10, 20, 50, 100),
    }.items()
    for count in counts
]


def measure_quantiles(
    aggregates: list[Aggregate], *, bins: int, spend: float | None, rows: int = 0
) -> tuple[pb.Quantile, Quantiles]:
    """What to measure for some aggregates of one argument and width, and how to read the result.

    `spend` is about the ε that one row may lose, or None if the query gives an ERROR. `rows` is
    the table's declared size, or 0. They only decide how fine the grid is. Raises `Fault` if the
    grid or the work is beyond the limits.
    """
    first, message = aggregates[0], pb.Quantile(narrow_intervals=spend is not None)
    argument, each_wanted = first.arguments[0], [_wanted(each) for each in aggregates]
    wanted = sorted(set(each_wanted))
    for other in aggregates:
        if other.width != first.width:
            raise Fault(other.start, f"Give all quantiles of {argument.term.text} the same width.")
    if bins > (most := min(limits.MAX_QUANTILE_BINS, limits.MAX_QUANTILES // len(wanted))):
        raise Fault(
            first.start,
            f"These quantiles of {argument.term.text} can have at most {most:,} bins. Use fewer "
            "groups" + (", or fewer quantiles." if len(wanted) > 1 else "."),
        )
    declared = _declared(argument.term)
    if declared and spend is None and len(wanted) == 1 and first.kind == "quantile":
        # Stored answers are found by this message, so it must stay as release 0.1.0 wrote it.
        message.millionths = int(first.share * _WHOLE)
        wanted, each_wanted = [Wanted(pb.QUANTILE_KIND_DISCRETE, message.millionths)], []
        grid = _cut_grid(first, declared, draws=bins)
    else:
        message.wanted.extend(pb.WantedQuantile(**each._asdict()) for each in wanted)
        if first.width is None:
            exact_ends = _MINIMUM in wanted or _MAXIMUM in wanted
            cells = _USUAL if declared and not exact_ends else _FINE
            if spend is not None:
                cells = next((size for top, size in _CELLS_BY_SPEND if spend < top), _FINEST)
            if argument.term.expression is None and rows > _LARGE_TABLE:
                cells = min(cells, _COARSE, _MOST_LISTED // max(bins * len(wanted), 1))
            elif argument.term.expression is None and (spend or 0) < _NEARLY_EXACT:
                cells = min(cells, _COARSE)
            grid = _centred_grid(argument, message, cells=cells, draws=bins * len(wanted))
        else:
            grid = _cut_grid(first, argument, draws=bins * len(wanted))
    if not message.HasField("rounded"):
        _list_edges(message, first, grid)
    return message, Quantiles(
        grid=grid,
        wanted=wanted,
        aggregates=aggregates,
        places=[wanted.index(each) for each in each_wanted] or [0] * len(aggregates),
        narrow_intervals=message.narrow_intervals,
    )


def _wanted(aggregate: Aggregate) -> Wanted:
    """The shares 0 and 1 are the ends, since a draw that aimed at them could land beyond."""
    share = {"minimum": 0, "maximum": _WHOLE}.get(aggregate.kind, int(aggregate.share * _WHOLE))
    kind = pb.QUANTILE_KIND_INTERPOLATED if aggregate.interpolated else pb.QUANTILE_KIND_DISCRETE
    return {0: _MINIMUM, _WHOLE: _MAXIMUM}.get(share, Wanted(kind, share))


def _declared(term: Term) -> Argument | None:
    """A column of numbers with its declared bounds, or None for any other term."""
    match term.bounds:
        case Decimal() as low, Decimal() as high if term.expression is None:
            return Argument(term, low, high, whole=term.kind == "integer")
    return None


def _bounds(argument: Argument) -> tuple[Fraction, Fraction]:
    """An argument's bounds, within those of its type."""
    most = Fraction(sys.float_info.max) if argument.term.kind == "number" else 2**63
    low, high = (min(max(Fraction(x), -most), most - 1) for x in (argument.low, argument.high))
    if argument.whole:
        low, high = math.floor(low), math.ceil(high)
    return Fraction(low), Fraction(high)


def _cut_grid(aggregate: Aggregate, argument: Argument, *, draws: int) -> Grid:
    """A grid that is cut at the multiples of the aggregate's width, or of a usual one."""
    term, whole, given = argument.term, argument.whole, aggregate.width
    if given is None:
        span = argument.high - argument.low
        exact = not span or (whole and span < limits.MAX_QUANTILE_SLOTS)
        given = Decimal(1) if exact else round_up(span / _USUAL)
    (low, high), width = _bounds(argument), Fraction(given)
    width *= _WHOLE if term.kind == "timestamp" else 1  # the query gives seconds
    if whole and width.denominator != 1:
        raise Fault(aggregate.start, f"{term.text} is whole, so give a whole width.")
    if high - low >= width * limits.MAX_QUANTILE_SLOTS:
        raise Fault(
            aggregate.start, f"The grid has over {limits.MAX_QUANTILE_SLOTS:,} cells. Widen them."
        )
    stop = high // width + 1 if whole else max(math.ceil(high / width), low // width + 1)
    multiples = range(low // width, stop)
    if draws * (len(multiples) + 1) > limits.MAX_QUANTILE_CELLS:
        raise Fault(
            aggregate.start,
            f"A quantile's groups may have {limits.MAX_QUANTILE_CELLS:,} cells in all. Use fewer "
            "groups, or give a wider grid as its last argument.",
        )
    return Grid(
        low=low,
        high=high,
        width=width,
        multiples=multiples,
        below=Fraction(0),
        above=width - whole,
        centred=False,
    )


def _centred_grid(argument: Argument, message: pb.Quantile, *, cells: int, draws: int) -> Grid:
    """A grid on which each value is rounded to a round number. It may set `message.rounded`.

    A coarse grid over a column is listed as edges, because the database can then do the rounding.
    """
    (low, high), term, whole = _bounds(argument), argument.term, argument.whole
    size = max(abs(low), abs(high), Fraction(1, 10**280))
    few = whole and high - low < limits.MAX_QUANTILE_SLOTS
    rough = Fraction(1) if few else max((high - low) / cells, size / _FINEST, Fraction(whole))
    width = _round_width(rough, (1, 2, 5))
    if term.kind == "timestamp" and not few:
        width = Fraction(next((each for each in _TIME_WIDTHS if each >= rough), width))
    listed = (few or cells <= _COARSE) and (term.kind != "number" or size / width < 2**40)
    if listed and term.expression is None and draws * (high - low) / width <= _MOST_LISTED:
        below = Fraction(width // 2) if whole else width / 2
        above = width - below - whole
    else:
        rough = min(rough, Fraction(_WHOLE)) if term.kind == "timestamp" else rough
        width = _round_width(max(rough, size / _FINEST * (1 if whole else 4)), (1,))
        width = min(width, Fraction(10**300))
        # The data service rounds in floats, which can move a value a little past half a width.
        below = above = Fraction(0) if whole and width == 1 else width
        message.rounded.digits = -round(math.log10(width))
        if term.expression is None:
            message.rounded.column = term.name
        else:
            message.rounded.expression.CopyFrom(term.expression)
    first, last = (math.floor(each / width + Fraction(1, 2)) for each in (low, high))
    if message.HasField("rounded"):
        message.rounded.least, message.rounded.greatest = first, last
    return Grid(
        low=low, high=high, width=width, multiples=range(first, last + 1), below=below, above=above
    )


def _round_width(least: Fraction, leads: tuple[int, ...]) -> Fraction:
    return Fraction(round_up(Decimal(least.numerator) / least.denominator, leads))


def _list_edges(message: pb.Quantile, aggregate: Aggregate, grid: Grid) -> None:
    """Give the message an axis with an edge at the start of each cell but the first."""
    term, axis = aggregate.arguments[0].term, message.grid
    axis.column = term.name
    if term.expression is not None:
        axis.expression.CopyFrom(term.expression)
    scale = math.lcm(grid.width.denominator, grid.below.denominator)
    width, below = int(grid.width * scale), int(grid.below * scale)
    edges = [at * width - below for at in grid.multiples[1:]]
    if term.kind != "number":
        axis.integer_edges.extend(edges)
        return
    numbers = [edge / scale for edge in edges]
    if len(set(numbers)) < len(numbers):
        raise Fault(aggregate.start, "The grid is finer than numbers are. Give a wider one.")
    axis.number_edges.extend(numbers)
