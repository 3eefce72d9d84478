"""Factors: the groups of one GROUP BY item, and the rows that are in none of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from functools import cache
from itertools import chain

import numpy as np

from analyzer_service.language.groups import computed
from analyzer_service.language.groups.generators import (
    Bins,
    each_period,
    each_value,
    generated_bins,
    is_generator,
)
from analyzer_service.language.groups.limits import too_many
from analyzer_service.language.ranges.extents import spans
from analyzer_service.language.ranges.facts import expression_for
from analyzer_service.language.ranges.inference import Inference
from analyzer_service.language.rows.builder import folded
from analyzer_service.language.rows.functions import term_of
from analyzer_service.language.rows.predicates import rows_where
from analyzer_service.language.syntax import Call, Fault, Interval, Literal, Name, Node
from analyzer_service.query.conditions import (
    EVERY_ROW,
    NO_ROW,
    RowSet,
    Within,
    complement,
    joined,
    within,
)
from analyzer_service.query.tables import Values
from analyzer_service.query.terms import Term
from apexdp._common.limits import MAX_BINS
from apexdp._common.spelling import constant_text
from apexdp._services.expressions import Cells
from apexdp._services.values import Key, ValueSet, covered
from apexdp.v1 import workload_pb2 as pb

_NULL = ValueSet((), True)
_FEW = 500  # bins, which are quicker to list than to search


@dataclass(frozen=True, kw_only=True)
class Factor:
    """The groups of one item. If `disjoint`, they, `null` and `outside` hold each row once."""

    every: Bins  # all of them, even those that WHERE rules out
    kind: str  # of the keys
    declared: bool  # they follow from the schema alone, whatever WHERE says
    disjoint: bool
    places: Sequence[int]  # in `every`, of the groups that a first look at WHERE leaves
    labels: list[str]  # of those groups
    rows: list[RowSet]
    null: RowSet  # the rows whose key is NULL
    outside: RowSet  # the rows whose key is in none of those groups

    def keys(self, places: Sequence[int]) -> Values:
        """The keys of the groups at some rising places in `every`. A range's key is its label."""
        if (value := self.every.value) is None:
            labels = Cells.listing("text", [self.every.at(at)[0] for at in places])
            return Values(*labels, order=np.arange(len(places)))
        return Values(
            *Cells.listing(self.kind, [computed.key_of(value(x), self.kind) for x in places])
        )


def factor_of(node: Node, inference: Inference, most: int) -> Factor:
    """The groups of a GROUP BY item. `most` is the query's limit on bins, for the message."""
    scope, text = inference.scope, inference.scope.spelling(node)
    if is_generator(node):
        return _generated(node, inference, most)
    constant = folded(node)
    if isinstance(constant, Literal) and not isinstance(constant.value, bool | None):
        return _constant(constant, text)
    if isinstance(constant, Literal) or not isinstance(node, Name | Call):
        return _condition(constant if isinstance(constant, Literal) else node, text, inference)
    if isinstance(node, Call) and node.function.endswith("LIKE"):
        return _condition(node, text, inference)
    term = term_of(node, scope)
    if isinstance(node, Call) and term.kind == "boolean":
        return _condition(node, text, inference)
    if (
        isinstance(node, Call)
        and node.function == "DATE_TRUNC"
        and (expression := expression_for(term)).function == pb.FUNCTION_TRUNCATE
        and (time := term_of(node.arguments[1], scope)).bounds
    ):
        bins = each_period(term=time, unit=expression.text, text=text, node=node)
        kind = "timestamp" if expression.text in computed.CLOCK_UNITS else "date"
        return _factor(bins, kind, term=time, inference=inference, node=node, most=most)
    return _each_value(node, term, inference, most=most)


def _each_value(node: Node, term: Term, inference: Inference, most: int) -> Factor:
    """A group for each value that the schema declares for a term, or else that it can have."""
    if term.values or term.kind == "boolean" or (term.bounds and term.kind in ("integer", "date")):
        kind = "text" if term.values else term.kind
        bins = each_value(term, node)
        return _factor(bins, kind, term=term, inference=inference, node=node, most=most)
    bins, kind, null = computed.groups_for(node, term, inference, most=most)
    return _listed(bins, kind, range(bins.size), null=null, inference=inference, declared=False)


def _generated(call: Call, inference: Inference, most: int) -> Factor:
    scope = inference.scope
    plain = not (call.distinct or call.filter or call.window)
    if call.function == "VALUES" and len(call.arguments) == 1 and plain:
        return _each_value(
            call.arguments[0], term_of(call.arguments[0], scope), inference, most=most
        )
    inferred = None
    if len(call.arguments) == 2 and not (term := term_of(call.arguments[0], scope)).bounds:
        inferred = computed.bounds_of(term, inference)
    bins, term = generated_bins(call, scope, inferred), term_of(call.arguments[0], scope)
    places = _places(bins, term, inference, node=call, most=most)
    return _listed(
        bins,
        "text",
        places,
        null=within(term, _NULL) if call.function == "HISTOGRAM" else None,
        inference=inference,
        declared=inferred is None,
    )


def _constant(node: Literal, text: str) -> Factor:
    value = node.value
    if value is None or isinstance(value, Interval):
        raise Fault(node.start, "An interval cannot be a group. Leave it out.")
    if isinstance(value, Decimal):
        kind = "integer" if value == value.to_integral_value() and abs(value) < 2**63 else "number"
    elif isinstance(value, date):
        kind = "timestamp" if isinstance(value, datetime) else "date"
    else:
        kind = "text"
    label = f"{text} = {constant_text(value)}"
    return Factor(
        every=Bins(1, lambda _: (label, EVERY_ROW), lambda _: value),
        kind=kind,
        declared=False,
        disjoint=True,
        places=[0],
        labels=[label],
        rows=[EVERY_ROW],
        null=NO_ROW,
        outside=NO_ROW,
    )


def _condition(node: Node, text: str, inference: Inference) -> Factor:
    """The two groups of a condition: false and true."""
    false, true = (rows_where(node, inference.scope, truth) for truth in (False, True))
    bins = Bins(2, [(f"NOT ({text})", false), (text, true)].__getitem__, bool)
    null = complement(joined(False, [false, true]))
    return Factor(
        every=bins,
        kind="boolean",
        declared=True,
        disjoint=True,
        places=[0, 1],
        labels=[f"NOT ({text})", text],
        rows=[false, true],
        null=null,
        outside=NO_ROW,
    )


def _factor(
    bins: Bins, kind: str, *, term: Term, inference: Inference, node: Node, most: int
) -> Factor:
    """The factor for the declared values or periods of a term."""
    places = _places(bins, term, inference, node=node, most=most)
    return _listed(bins, kind, places, null=within(term, _NULL), inference=inference, declared=True)


def _listed(
    bins: Bins,
    kind: str,
    places: Sequence[int],
    *,
    null: RowSet | None,
    inference: Inference,
    declared: bool,
) -> Factor:
    """The factor with the bins at some places. `null` is None if the bins overlap."""
    bins = Bins(bins.size, cache(bins.at), bins.value)
    made = [*map(bins.at, places)]
    rows = [each for _, each in made]
    outside = NO_ROW if null is None else complement(joined(False, [*rows, null]))
    if isinstance(outside, Within):
        possible = inference.extent(expression_for(outside.term))
        outside = outside if possible.meets(outside.values) else NO_ROW
    return Factor(
        every=bins,
        kind=kind,
        declared=declared,
        disjoint=null is not None,
        places=places,
        labels=[label for label, _ in made],
        rows=rows,
        null=NO_ROW if null is None else null,
        outside=outside,
    )


def _places(bins: Bins, term: Term, inference: Inference, node: Node, most: int) -> Sequence[int]:
    """The places of the bins that can hold a value of a term. It builds none of the bins."""
    if bins.start is None or not _FEW < bins.size <= 2**64:
        if bins.size > MAX_BINS:
            raise too_many(node, most)
        return range(bins.size)
    start, ranges = bins.start, _ranges_of(term, inference)
    steps = 2 * len(ranges) * bins.size.bit_length()
    if bins.size <= min(steps, MAX_BINS):
        return range(bins.size)
    inference.scope.spend(steps // (8 if bins.value and term.kind != "timestamp" else 1), node)

    def place(key: Key) -> int:
        """The last bin that starts at or below a key, or -1."""
        low, high = 0, bins.size
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if start(middle) <= key else (low, middle)
        return low - 1

    found: list[range] = []
    for low, high in ranges:
        first = max(place(low), found[-1].stop if found else 0)
        found.append(range(first, max(first, place(high) + 1)))
    # With one range, WHERE has ruled out all that it can.
    if sum(each.stop - each.start for each in found) > (most if len(found) == 1 else MAX_BINS):
        raise too_many(node, most)
    return [*chain.from_iterable(found)]


def _ranges_of(term: Term, inference: Inference) -> list[tuple[Key, Key]]:
    """The first and last keys of the ranges, in order, in which a term's value can be."""
    if term.looked_up:
        return [(key, key) for key in computed.extent_of(term, inference).listed().tolist()]
    expression = expression_for(term)
    allowed = inference.allowed(expression, term.kind, inference.facts)
    return [*spans(covered([allowed, inference.extent(expression).hull()], 2), term.domain)]
