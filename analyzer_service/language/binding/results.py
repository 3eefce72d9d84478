"""Finds the aggregates that a SELECT uses, and binds the formulas over them and its keys."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal

from analyzer_service.language.binding.aggregates import RANK_KINDS, AggregateBinder, is_aggregate
from analyzer_service.language.binding.goals import in_rows
from analyzer_service.language.binding.keys import Keys
from analyzer_service.language.binding.logical import Outputs
from analyzer_service.language.groups.generators import is_generator
from analyzer_service.language.outputs import Input, bind_outer, bind_stage
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import (
    Amount,
    Call,
    Comparison,
    Fault,
    Junction,
    Literal,
    Name,
    Negation,
    Node,
    Select,
    children,
)
from analyzer_service.query.aggregates import Aggregate
from analyzer_service.query.layouts import Grouping, Layout
from analyzer_service.query.quantiles import value_kind
from analyzer_service.query.tables import Values
from apexdp._common.limits import MAX_AGGREGATES
from apexdp.v1 import schema_pb2


class Aggregates:
    """The aggregates of one SELECT, each bound once however often the query repeats it."""

    def __init__(self, query: Select, binder: AggregateBinder) -> None:
        self._by_call: dict[int, Aggregate] = {}
        self._different: dict[Aggregate, Aggregate] = {}
        # Plain items come first, so that an aggregate goes by its alias.
        named = [(x.value, x.alias) for x in query.items if is_aggregate(x.value)]
        clauses = [
            *(item.value for item in query.items),
            *([query.having.condition] if query.having else []),
            *filter(None, [query.qualify]),
            *(key.by for key in query.ordering),
        ]
        for call, alias in [*named, *((x, None) for node in clauses for x in _calls(node))]:
            if id(call) not in self._by_call:
                aggregate = binder.bind(call, alias)
                self._by_call[id(call)] = self._different.setdefault(aggregate, aggregate)
                if len(self._different) > MAX_AGGREGATES:
                    raise Fault(call.start, f"A query may have {MAX_AGGREGATES} aggregates.")

    @property
    def all(self) -> list[Aggregate]:
        """The different ones."""
        return list(self._different)

    def called_by(self, node: Node) -> Aggregate | None:
        """The aggregate that a node of the query is, if it is one."""
        return self._by_call.get(id(node))

    def inside(self, *nodes: Node) -> list[Aggregate]:
        """The different aggregates in some nodes of the query."""
        return list(dict.fromkeys(self._by_call[id(x)] for node in nodes for x in _calls(node)))


def _calls(node: Node) -> Iterator[Call]:
    """The calls of aggregates in an expression, but not those inside another."""
    waiting = [node]
    while waiting:
        if is_aggregate(node := waiting.pop()):
            yield node
        else:
            waiting += reversed(children(node))


def outputs_of(
    query: Select,
    outer: Sequence[Select],
    *,
    keys: Keys,
    aggregates: Aggregates,
    layout: Layout,
    scope: Scope,
) -> Outputs:
    """The stages of a SELECT and of the queries around it, with the columns that they read."""
    inputs: dict[Aggregate | Grouping, int] = {}
    key_inputs = [key_input(at, key) for at, key in enumerate(layout.keys)]

    def place(column: Aggregate | Grouping) -> int:
        return len(key_inputs) + inputs.setdefault(column, len(inputs))

    def resolve(node: Node) -> Input | None:
        if aggregate := aggregates.called_by(node):
            return aggregate_input(place(aggregate), aggregate)
        if isinstance(node, Call) and node.function in ("GROUPING", "GROUPING_ID"):
            return Input(place(_grouping(node, keys)), "integer", noisy=False, seconds=None)
        if not isinstance(node, Literal) and (at := keys.index_of(node)) is not None:
            return key_inputs[at]
        if isinstance(node, Name):
            scope.column(node)  # raises a more helpful error if the name is unknown
        if isinstance(node, Name) and scope.spelling(node).endswith("*"):
            raise Fault(
                node.start,
                "SELECT * would show private rows. Ask for COUNT(*), SUM, AVG or MEDIAN, by group "
                "if you like. `apex describe` lists the columns.",
            )
        if isinstance(node, Name) or is_generator(node):
            raise Fault(
                node.start,
                "This would show the values of private rows. GROUP BY it, and ask for COUNT(*).",
            )
        return None

    if having := query.having:
        condition = _with_numbers(having.condition, aggregates, keys, dataset=scope.dataset)
        query = query._replace(having=having._replace(condition=condition))
    stages = [bind_stage(query, resolve, spelling=scope.spelling, rows=layout.size)]
    for select in outer:
        stages.append(bind_outer(select, stages[-1], spelling=scope.spelling, rows=layout.size))
    return Outputs(list(inputs), stages)


def key_input(index: int, key: Values) -> Input:
    """How formulas see a column of keys."""
    texts = set(key.keys.tolist()) if key.kind == "text" else ()
    width = max((len(text.encode()) for text in texts), default=0)
    return Input(index, key.kind, noisy=False, seconds=None, width=width)


def aggregate_input(index: int, aggregate: Aggregate) -> Input:
    """How formulas see an aggregate's column."""
    kind, seconds = "integer" if aggregate.kind in ("count", "distinct") else "number", None
    if aggregate.kind in ("sum", "average", "deviation", *RANK_KINDS):
        argument = aggregate.arguments[0]
        seconds = argument.term.seconds
        if aggregate.kind in RANK_KINDS:
            kind = value_kind(aggregate)
        elif aggregate.kind == "sum" and argument.has_integer_sums:
            kind = "integer"
    return Input(index, kind, noisy=True, seconds=seconds)


def _grouping(call: Call, keys: Keys) -> Grouping:
    found = [keys.index_of(keys.resolved(each).value) for each in call.arguments]
    items = tuple(at for at in found if at is not None)
    plain = not (call.distinct or call.filter or call.window)
    if not (plain and 0 < len(items) == len(found) < 63):
        raise Fault(call.start, "GROUPING takes items of GROUP BY, as in GROUPING(sex).")
    return Grouping(items)


def _with_numbers(
    node: Node, aggregates: Aggregates, keys: Keys, dataset: schema_pb2.Dataset
) -> Node:
    """A HAVING condition in which each percentage has become that share of the table's rows."""
    match node:
        case Junction():
            parts = [_with_numbers(x, aggregates, keys, dataset=dataset) for x in node.parts]
            return replace(node, parts=parts)
        case Negation():
            return replace(node, part=_with_numbers(node.part, aggregates, keys, dataset=dataset))
        case Comparison() if any(isinstance(each, Amount) for each in node.right):
            counted = aggregates.called_by(keys.resolved(node.left).value)
            if counted is None or counted.kind not in ("count", "distinct"):
                raise Fault(
                    node.right[0].start,
                    "A percentage is a share of rows, so only a count can be compared with one.",
                )
            right = [
                Literal(x.start, x.end, Decimal(repr(in_rows(x, dataset))))
                if isinstance(x, Amount)
                else x
                for x in node.right
            ]
            return replace(node, right=right)
    return node
