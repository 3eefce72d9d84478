"""Binds the calls of aggregates, which say what to compute for each bin."""

from dataclasses import replace
from decimal import Decimal
from typing import TypeGuard

from analyzer_service.language.ranges.arguments import argument_of
from analyzer_service.language.rows.builder import folded
from analyzer_service.language.rows.functions import expression_of, term_of
from analyzer_service.language.rows.predicates import rows_where
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import (
    Call,
    Comparison,
    Fault,
    Junction,
    Literal,
    Negation,
    Node,
)
from analyzer_service.query.aggregates import (
    AGGREGATE_KINDS,
    AGGREGATE_NAMES,
    REFUSED_AGGREGATES,
    Aggregate,
    Argument,
)
from analyzer_service.query.conditions import EVERY_ROW, NO_ROW, RowSet, joined
from apexdp._services.expressions import TIMES

RANK_KINDS = ("quantile", "minimum", "maximum")
_PAIR_KINDS = ("covariance", "correlation", "slope", "intercept")
_INTERPOLATED = ("MEDIAN", "QUANTILE_CONT", "PERCENTILE_CONT")
_DAY = 86_400
_WIDE_DURATION = (
    "By the declared bounds, {0} could be as low as {1:,.0f} days, and its noise allows for that. "
    "For far less noise, bound it in WHERE, as in BETWEEN 0 AND 7200 for up to two hours."
)
_TAKE_DISTINCT = ("COUNT", "SUM", "AVG", "MEAN", "MIN", "MAX")


def is_aggregate(node: Node) -> TypeGuard[Call]:
    """Whether a node calls an aggregate over the private rows, even one that is refused."""
    return isinstance(node, Call) and node.function in AGGREGATE_NAMES and node.window is None


class AggregateBinder:
    """Binds the aggregates of one query, whose rows are those in `where`."""

    def __init__(self, scope: Scope, where: RowSet) -> None:
        self._scope, self._where = scope, where
        self.notes: dict[str, None] = {}  # warnings about the arguments, in order
        # For an argument whose bounds WHERE narrowed: the same with its declared bounds.
        self.declared: dict[Argument, Argument] = {}

    def bind(self, node: Node, alias: str | None = None) -> Aggregate:
        """The aggregate that a node calls. Raises `Fault` if it is none, or is not supported."""
        scope = self._scope
        if not is_aggregate(node):
            if isinstance(node, Call):
                term_of(node, scope)  # raises a more helpful error if the function is unknown
            raise Fault(node.start, "Expected COUNT(*), SUM, AVG or another aggregate here.")
        if reason := REFUSED_AGGREGATES.get(node.function):
            raise Fault(node.start, f"{node.function} {reason}.")
        if node.distinct and not (node.function in _TAKE_DISTINCT and node.arguments):
            raise Fault(node.start, "Only COUNT(x), SUM(x) and AVG(x) take DISTINCT. Drop it.")
        named = Aggregate(
            kind=AGGREGATE_KINDS[node.function],
            name=alias or scope.spelling(node),
            start=node.start,
            filter=rows_where(node.filter, scope) if node.filter else EVERY_ROW,
        )
        if named.kind in ("count", "distinct"):
            return self._count(node, named)
        if named.kind in RANK_KINDS:
            return self._rank(node, named)
        return self._statistic(node, named)

    def _count(self, call: Call, named: Aggregate) -> Aggregate:
        scope = self._scope
        match call.function, [folded(each) for each in call.arguments]:
            case "COUNT", []:
                return named
            case "COUNT", [Literal(value=value)] if value is not None and not call.distinct:
                return named
            case "COUNT", [Literal(value=None)]:
                return replace(named, filter=NO_ROW)
            case "COUNT_IF" | "COUNTIF", [_]:
                return self._filtered(named, call.arguments[0])
            case "REGR_COUNT", [_, _]:
                tests = [_not_null(each) for each in call.arguments]
                return self._filtered(named, Junction(call.start, call.end, True, tests))
            case "COUNT" | "APPROX_COUNT_DISTINCT", [value] if (
                call.distinct or named.kind != "count"
            ):
                term = term_of(value, scope)
                if term.looked_up:  # the data service compares the cells, and not their keys
                    term = scope.derived(expression_of(value, scope), term.kind, value, known=dict)
                return replace(named, kind="distinct", counted=term)
            case "COUNT", [value]:
                if condition := _indicated(value, otherwise=(None,)):
                    return self._filtered(named, condition)
                return replace(named, counted=term_of(value, scope))
        raise _misused(call)

    def _statistic(self, call: Call, named: Aggregate) -> Aggregate:
        if len(call.arguments) != 1 + (named.kind in _PAIR_KINDS):
            raise _misused(call)
        if named.kind == "sum" and not call.distinct:
            # A sum of ones is a count, and counts can share their noise.
            if _is_one(value := folded(call.arguments[0])):
                return replace(named, kind="count")
            if condition := _indicated(value, otherwise=(None, 0)):
                return self._filtered(replace(named, kind="count"), condition)
        arguments = tuple(self._argument(each, named) for each in call.arguments)
        for node, argument in zip(call.arguments, arguments, strict=True):
            if argument.term.kind in TIMES:
                raise Fault(
                    node.start,
                    f"{call.function} takes numbers. Ask for the MEDIAN of a date or a time, or "
                    "subtract a date from it to get a number.",
                )
        sample = named.kind in ("variance", "deviation", "covariance")
        return replace(
            named,
            arguments=arguments,
            distinct=call.distinct,
            sample=sample and not call.function.endswith("_POP"),
        )

    def _rank(self, call: Call, named: Aggregate) -> Aggregate:
        share, rest = named.share, call.arguments[1:]
        if named.kind == "quantile" and call.function != "MEDIAN":
            if not rest:
                raise _misused(call)
            share, rest = _share(folded(rest[0])), rest[1:]
        if not call.arguments or len(rest) > (call.function in ("MEDIAN", "QUANTILE")):
            raise _misused(call)
        return replace(
            named,
            arguments=(self._argument(call.arguments[0], named),),
            share=share,
            interpolated=call.function in _INTERPOLATED,
            width=_width(folded(rest[0])) if rest else None,
        )

    def _argument(self, node: Node, of: Aggregate) -> Argument:
        """An aggregate's argument, with the bounds that follow from WHERE and its own FILTER."""
        if isinstance(folded(node), Literal):
            raise Fault(node.start, "This reads no column. For a sum, write COUNT(*) times it.")
        found = argument_of(node, self._scope, joined(True, [self._where, of.filter]))
        self.notes |= dict.fromkeys(found.notes)
        if (
            found.argument.term.seconds == 1
            and found.argument.low < -_DAY
            and of.kind not in RANK_KINDS
        ):
            text = self._scope.spelling(node)
            self.notes[_WIDE_DURATION.format(text, float(found.argument.low / _DAY))] = None
        if found.declared:
            if of.kind in RANK_KINDS:  # narrower bounds would only move its grid
                return found.declared
            self.declared[found.argument] = found.declared
        return found.argument

    def _filtered(self, count: Aggregate, condition: Node) -> Aggregate:
        rows = rows_where(condition, self._scope)
        return replace(count, filter=joined(True, [count.filter, rows]))


def _indicated(value: Node, otherwise: tuple[object, ...]) -> Node | None:
    """The condition of `CASE WHEN condition THEN 1 ELSE x END`, if x is one of `otherwise`."""
    match value:
        case Call(
            function="CASE" | "IF" | "IFF" | "IIF",
            arguments=[condition, then, Literal(value=Decimal() | None as other)],
            distinct=False,
            filter=None,
            window=None,
        ) if _is_one(then) and other in otherwise:
            return condition
    return None


def _is_one(node: Node) -> bool:
    return isinstance(node, Literal) and isinstance(node.value, Decimal) and node.value == 1


def _not_null(node: Node) -> Node:
    return Negation(node.start, node.end, Comparison(node.start, node.end, node, "IS NULL", []))


def _misused(call: Call) -> Fault:
    kind, usage = AGGREGATE_KINDS[call.function], "column"
    if kind in _PAIR_KINDS or call.function == "REGR_COUNT":
        usage = "y, x"
    elif call.function.startswith("PERCENTILE"):
        usage = "0.9) WITHIN GROUP (ORDER BY column"
    elif kind == "quantile" and call.function != "MEDIAN":
        usage = "column, 0.9"
    elif call.function.endswith("IF"):
        usage = "condition"
    return Fault(call.start, f"Write {call.function}({usage}).")


def _share(node: Node) -> Decimal:
    match node:
        case Literal(value=Decimal() as share) if 0 <= share <= 1 and share == round(share, 6):
            return share
    raise Fault(node.start, "The share must be from 0 to 1, with at most six decimals.")


def _width(node: Node) -> Decimal:
    match node:
        case Literal(value=Decimal() as width) if width > 0:
            return width
    raise Fault(node.start, "The grid's width must be a positive number.")
