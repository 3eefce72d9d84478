"""Reads the arguments of aggregates and window functions whose rows are noisy groups."""

from collections.abc import Callable
from decimal import Decimal

from analyzer_service.language.rows.builder import folded
from analyzer_service.language.syntax import Call, Fault, Literal, Node, Window
from analyzer_service.query.aggregates import AGGREGATE_KINDS, AGGREGATE_NAMES
from analyzer_service.query.stages import WHOLE_PARTITION, Column, Extent, Rank, Summary
from apexdp._services.expressions import NUMBERS

RANKS = ("ROW_NUMBER", "RANK", "DENSE_RANK", "PERCENT_RANK", "CUME_DIST", "NTILE")
MOST_ROWS = 10**9  # no table has as many, so a larger offset means the same

_KINDS = ("count", "sum", "average", "minimum", "maximum", "variance", "deviation", "quantile")
_INTERPOLATED = ("MEDIAN", "QUANTILE_CONT", "PERCENTILE_CONT")
_COUNTS_IF = ("COUNT_IF", "COUNTIF")


def is_aggregate(node: Node) -> bool:
    """Whether a node calls an aggregate without OVER."""
    return isinstance(node, Call) and node.function in AGGREGATE_NAMES and node.window is None


def summary_of(call: Call, column: Callable[[Node], Column]) -> tuple[Summary, Column]:
    """An aggregate over noisy rows, and its result without a name. `column` binds an argument."""
    name, given = call.function, call.arguments
    kind = "count" if name == "APPROX_COUNT_DISTINCT" else AGGREGATE_KINDS.get(name)
    if kind not in _KINDS or name == "REGR_COUNT":
        raise Fault(
            call.start,
            f"{name} is not implemented over the rows of a result. COUNT, SUM, AVG, MIN, MAX, "
            "VARIANCE, STDDEV, MEDIAN and the quantiles are.",
        )
    takes_share = kind == "quantile" and name != "MEDIAN"
    if len(given) != 1 + takes_share and not (name == "COUNT" and not given and not call.distinct):
        raise Fault(call.start, f"Write {name}(value{', 0.9' * takes_share}).")
    argument = column(given[0]) if given else None
    summary = Summary(
        kind="sum" if name in _COUNTS_IF else kind,
        argument=argument.name if argument else None,
        filter=condition(column(call.filter), call.filter, "FILTER") if call.filter else None,
        distinct=call.distinct or name == "APPROX_COUNT_DISTINCT",
        sample=not name.endswith("_POP"),
        share=_share(given[1]) if takes_share else 0.5,
        interpolated=name in _INTERPOLATED,
    )
    if argument and name in _COUNTS_IF:
        condition(argument, given[0], name)
    if argument is None or kind == "count":
        return summary, Column("", "integer", noisy=True)
    if kind in ("minimum", "maximum") or (
        kind == "quantile" and not summary.interpolated and argument.kind != "text"
    ):
        return summary, argument._replace(name="", noisy=True)
    if argument.kind not in (*NUMBERS, "boolean"):
        others = "MIN or MAX" if argument.kind == "text" else "MIN, MAX or QUANTILE_DISC"
        raise Fault(
            given[0].start,
            f"Here {name} takes numbers, and this is a {argument.kind}. Use {others}.",
        )
    whole = kind == "sum" and argument.kind != "number"
    seconds = None if kind == "variance" else argument.seconds
    return summary, Column("", "integer" if whole else "number", noisy=True, seconds=seconds)


def condition(column: Column, node: Node, clause: str) -> str:
    """The name of a column that must be true or false."""
    if column.kind != "boolean":
        raise Fault(
            node.start,
            f"{clause} needs a condition, and this is of type {column.kind}. Compare it with "
            "something.",
        )
    return column.name


def rank_of(call: Call) -> tuple[Rank, Column]:
    """A ranking function, and its result without a name."""
    tiled = call.function == "NTILE"
    if len(call.arguments) != tiled:
        raise Fault(call.start, f"Write {call.function}({'4' * tiled}) OVER (ORDER BY ...).")
    tiles = whole_number(call.arguments[0], "NTILE's number of tiles") if tiled else 1
    if tiles < 1:
        raise Fault(call.arguments[0].start, "NTILE needs at least 1 tile.")
    kind = "number" if call.function in ("PERCENT_RANK", "CUME_DIST") else "integer"
    return Rank(call.function.lower(), tiles), Column("", kind, noisy=True)


def extent_of(call: Call, window: Window, keys: list[Column]) -> Extent:
    """A window's frame, which is SQL's default if it states none. `keys` are its sort keys."""
    if window.frame is None:
        return Extent(by_rows=False, first=None, last=0) if keys else WHOLE_PARTITION
    by_rows, first, last = window.frame
    by_distance = not by_rows and bool(first or last)
    if by_distance and (len(keys) != 1 or keys[0].noisy or keys[0].kind not in (*NUMBERS, "date")):
        raise Fault(
            call.start,
            "RANGE with an offset needs ORDER BY one number or date that has no noise, such as a "
            "group's key. Use ROWS.",
        )
    if (first is None and last is None) or not (by_rows or keys):
        return WHOLE_PARTITION
    most = MOST_ROWS if by_rows else 2**64
    first, last = (end and max(-most, min(end, most)) for end in (first, last))
    return Extent(by_rows, first, last)


def whole_number(node: Node, role: str) -> int:
    """The value of an argument that must be a whole constant, within `MOST_ROWS` of 0."""
    match folded(node):
        case Literal(value=Decimal() as number) if number == number.to_integral_value():
            return int(number.min(MOST_ROWS).max(-MOST_ROWS))
    raise Fault(node.start, f"{role} must be a whole number, such as 2.")


def _share(node: Node) -> float:
    match folded(node):
        case Literal(value=Decimal() as share) if 0 <= share <= 1:
            return float(share)
    raise Fault(node.start, "A quantile must be a constant from 0 to 1, such as 0.9.")
