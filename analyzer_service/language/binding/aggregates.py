"""Binds COUNT, SUM, AVG, MEDIAN and QUANTILE, which say what to compute for each bin."""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import TypeGuard

from analyzer_service.language.rows.functions import term_of
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, Fault, Literal, Node
from analyzer_service.query.aggregates import AGGREGATE_NAMES as AGGREGATES
from analyzer_service.query.terms import Term
from apexdp._services.expressions import NUMBERS


@dataclass(frozen=True)
class Aggregate:
    """A checked aggregate. Two are equal if they compute the same, whatever their names."""

    kind: str  # count, sum, average or quantile
    name: str = field(compare=False)  # its alias, or else its text in the query
    start: int = field(compare=False)  # its offset in the query's text
    term: Term | None = None  # its argument, or None for COUNT(*)
    bounds: tuple[Decimal, Decimal] = (Decimal(0), Decimal(0))  # the column's declared min and max
    share: Decimal = Decimal("0.5")  # which quantile: 0.5 is the median
    width: Decimal | None = None  # the spacing of the values that a quantile can return, if given

    @property
    def not_null(self) -> Term | None:
        """The term that must not be NULL for a row to be in a bin. Only COUNT(term) has one."""
        return self.term if self.kind == "count" else None


def is_aggregate(node: Node) -> TypeGuard[Call]:
    """Whether a node calls an aggregate. MIN and MAX count, although they are refused."""
    return isinstance(node, Call) and node.function in AGGREGATES


def aggregate_of(node: Node, scope: Scope, alias: str | None = None) -> Aggregate:
    """The aggregate that a node calls. Raises `Fault` if it is none, or is not supported."""
    if not is_aggregate(node):
        if isinstance(node, Call):
            term_of(node, scope)  # raises a more helpful error if the function is unknown
        raise Fault(node.start, "Expected COUNT(*), SUM, AVG, MEDIAN or QUANTILE here.")
    name = alias or scope.spelling(node)
    match node.function, node.arguments:
        case "MIN" | "MAX" as function, _:
            share = "0.01" if function == "MIN" else "0.99"
            raise Fault(
                node.start,
                f"{function} is one row's value, which no noise can both hide and keep. Ask for "
                f"QUANTILE(column, {share}) instead.",
            )
        case "COUNT", [] | [Literal(value=Decimal())]:
            return Aggregate("count", name, node.start)
        case "COUNT", [column]:
            return Aggregate(kind="count", name=name, start=node.start, term=term_of(column, scope))
        case "SUM" | "AVG" as function, [column]:
            kind = "sum" if function == "SUM" else "average"
            return Aggregate(kind, name, node.start, *_bounded_column(column, scope))
        case "MEDIAN", [column, *rest] if len(rest) < 2:
            return Aggregate(
                "quantile", name, node.start, *_bounded_column(column, scope), width=_width(rest)
            )
        case "QUANTILE", [column, share_node, *rest] if len(rest) < 2:
            bounded = _bounded_column(column, scope)
            return Aggregate(
                "quantile", name, node.start, *bounded, _share(share_node), _width(rest)
            )
    usage = "column, 0.9" if node.function == "QUANTILE" else "column"
    raise Fault(node.start, f"Write {node.function}({usage}).")


def _bounded_column(node: Node, scope: Scope) -> tuple[Term, tuple[Decimal, Decimal]]:
    """A numeric column of the dataset and its declared bounds, which limit what a row adds."""
    term = term_of(node, scope)
    if term.kind not in NUMBERS or term.expression is not None or term.looked_up:
        raise Fault(
            node.start,
            f"This takes one of the numeric columns of {scope.dataset.name}, whose declared bounds "
            "limit what a row can add. For anything else, count with HISTOGRAM.",
        )
    match term.bounds:
        case Decimal() as low, Decimal() as high:
            return term, (low, high)
    raise Fault(
        node.start,
        f"{term.text} has no declared bounds, so one row could add anything. Ask the owner to "
        "declare min and max, or count with HISTOGRAM.",
    )


def _share(node: Node) -> Decimal:
    match node:
        case Literal(value=Decimal() as share) if 0 <= share <= 1 and share == round(share, 6):
            return share
    raise Fault(node.start, "The share must be from 0 to 1, with at most six decimals.")


def _width(nodes: list[Node]) -> Decimal | None:
    match nodes:
        case []:
            return None
        case [Literal(value=Decimal() as width)] if width > 0:
            return width
    raise Fault(nodes[0].start, "The grid's width must be a positive number.")
