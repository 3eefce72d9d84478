"""Finds the extent of an expression for the rows that pass WHERE, by abstract interpretation.

Each part's extent follows from those of its arguments: by trying all their values if they are few,
and otherwise by the function's rule. It is then narrowed by the facts about that very part.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import reduce

from analyzer_service.language.ranges import arithmetic, monotone, rules, samples
from analyzer_service.language.ranges.clamping import column_term, declared_keys, is_test
from analyzer_service.language.ranges.extents import Extent, contains, union
from analyzer_service.language.ranges.facts import Fact, Facts, combined, facts_of, implied, name_of
from analyzer_service.language.scope import Scope
from analyzer_service.query.conditions import RowSet
from analyzer_service.query.terms import Term
from apexdp._services.expressions import evaluate, logic, parts, result_type, type_of
from apexdp._services.values import ValueSet, covered
from apexdp.v1 import workload_pb2 as pb

_TRUE, _FALSE_OR_NULL = ValueSet((1,)), ValueSet((0, 1), True)
_MOST_CELLS = 1_000_000  # of one batch
_WORK_PER_TEST = 100  # `Scope.spend` counts in tests


class Reading(Enum):
    """What a column holds where its value is used. A condition always sees the real value."""

    REAL = auto()  # anything that WHERE allows, even outside the schema
    DECLARED = auto()  # only the values within the schema
    CLAMPED = auto()  # numbers and times are clamped to their bounds
    CLAMPED_AND_DECLARED = auto()  # and a category is one of its declared values


class Inference:
    """The extents of expressions for the rows of one WHERE.

    It tries at most `most_values` combinations of values at a time, and does at most `most_work`.
    """

    def __init__(self, scope: Scope, where: RowSet, *, most_values: int, most_work: int) -> None:
        self.scope = scope
        self.facts = facts_of(where)
        self.work = samples.Work(most_work)
        self.most_values = most_values
        self.clamped: list[
            tuple[Term, ValueSet]
        ] = []  # columns, with the values that were selected
        self._extents: dict[tuple[str, Reading], Extent] = {}
        self._sources: dict[Fact, ValueSet | None] = {}

    @property
    def tests(self) -> int:
        """The work done so far, in the unit of `Scope.spend`."""
        return self.work.done // _WORK_PER_TEST

    def extent(
        self, node: pb.Expression, reading: Reading = Reading.REAL, facts: Facts | None = None
    ) -> Extent:
        """The values that an expression can have, given WHERE's facts or else these."""
        if facts is not None:
            return self._extent(node, reading, facts, sample=True)
        if (key := (name_of(node), reading)) not in self._extents:
            self._extents[key] = self._extent(node, reading, self.facts, sample=True)
        return self._extents[key]

    def branches(self, node: pb.Expression, reading: Reading, facts: Facts) -> list[Extent]:
        """The extents of the values of a CASE, in order, for the branches that a row can take."""
        found, given, kinds = [], node.arguments, self.scope.kinds
        for condition, value in zip(given[:-1:2], given[1::2], strict=True):
            truths = self.extent(condition, Reading.REAL, facts)
            if truths.meets(_TRUE):
                taken = combined(True, [facts, implied(condition, True, kinds, or_null=False)])
                found.append(self.extent(value, reading, taken))
            if not truths.meets(_FALSE_OR_NULL):
                return found
            if self.work.allows(50 * len(facts)):
                facts = combined(True, [facts, implied(condition, False, kinds, or_null=True)])
        return [*found, self.extent(given[-1], reading, facts)]

    def allowed(self, node: pb.Expression, kind: str, facts: Facts) -> ValueSet:
        """The values that facts leave an expression, if they test it or a function of it."""
        name, everything = name_of(node), Extent.anything(kind).domain.span(None, None)
        sets = [facts[name].values if name in facts else everything._replace(null=True)]
        if self.work.allows(10 * len(facts)):
            for other, fact in facts.items():
                if other != name and name in fact.present:
                    sets.append(everything)
                if other != name and fact.input == name and (source := self._source(fact, kind)):
                    sets.append(source)
        return sets[0] if len(sets) == 1 else covered(sets, len(sets))

    def _source(self, fact: Fact, kind: str) -> ValueSet | None:
        if fact not in self._sources:
            found = monotone.sources(fact.expression, kind, [fact.values], work=self.work)
            self._sources[fact] = found[0] if found else None
        return self._sources[fact]

    def _extent(self, node: pb.Expression, reading: Reading, facts: Facts, sample: bool) -> Extent:
        """With `sample`, a part that reads a column twice is also tried on its columns' values."""
        if node.function == pb.FUNCTION_COLUMN:
            return self._column(node, reading, facts)
        if not node.arguments:
            return Extent.found_in(evaluate(node, {}, 1))
        reading = Reading.REAL if is_test(node) else reading
        sampled = self._sampled(node, reading, facts) if sample else None
        if node.function == pb.FUNCTION_CASE:
            given = self.branches(node, reading, facts)
            found = union(type_of(node, self.scope.kinds) or "", given)
        elif node.function == pb.FUNCTION_NULLIF:
            equal = pb.Expression(function=pb.FUNCTION_EQUAL, arguments=node.arguments)
            differs = implied(equal, False, self.scope.kinds, or_null=True)
            given = [self.extent(node.arguments[0], reading, combined(True, [facts, differs]))]
            found = replace(given[0], null=True)
        else:
            sample = sample and not sampled
            given = [self._extent(x, reading, facts, sample=sample) for x in node.arguments]
            found = self._function(node, given, reading)
        if sampled:
            found = found.shared_with(sampled)
        found = self._narrowed(node, found, reading, facts=facts)
        if found.bounded:
            return found
        causes = (each.cause for each in given if not each.bounded and each.kind != "text")
        return replace(found, cause=next(filter(None, causes), node))

    def _narrowed(
        self, node: pb.Expression, found: Extent, reading: Reading, facts: Facts
    ) -> Extent:
        """The part of an extent that the facts about its expression allow."""
        if not facts:
            return found
        narrow = found.within(self.allowed(node, found.kind, facts))
        if node.function in (pb.FUNCTION_SUBTRACT, pb.FUNCTION_ELAPSED):
            narrow = _signed(node, narrow, facts)
        # Facts are about real values, which clamping may have moved out of their reach.
        moved = reading in (Reading.CLAMPED, Reading.CLAMPED_AND_DECLARED)
        return found if moved and not narrow.has_values else narrow

    def _column(self, node: pb.Expression, reading: Reading, facts: Facts) -> Extent:
        term = column_term(node.text, self.scope)
        allowed = self.allowed(node, term.kind, facts)
        found, ends = Extent.anything(term.kind).within(allowed), declared_keys(term)
        if term.values and reading in (Reading.DECLARED, Reading.CLAMPED_AND_DECLARED):
            found = Extent.of("text", [*term.values], null=True).within(allowed)
        elif ends and reading is Reading.DECLARED:
            found = Extent.between(term.kind, *ends, null=True).within(allowed)
        found = self._filtered(term.name, found, facts)
        if ends and reading in (Reading.CLAMPED, Reading.CLAMPED_AND_DECLARED):
            self.clamped.append((term, allowed))
            found = arithmetic.clamped(
                found, *(Extent.of(term.kind, [x], null=False) for x in ends)
            )
        return replace(found, cause=node)

    def _filtered(self, name: str, found: Extent, facts: Facts) -> Extent:
        """A column's extent without the values that fail a fact about a function of it."""
        if found.size > self.most_values or not self.work.allows(10 * len(facts)):
            return found
        for other, fact in facts.items():
            if other == name or fact.columns != [name]:
                continue
            choice = found, [samples.column(name)]
            batch = samples.combinations([choice], self.most_values, signed_zero=True)
            if not batch or not (results := self.work.evaluate(fact.expression, {name: batch[0]})):
                break
            passes = contains(fact.values, results.keys) & ~results.null
            passes |= results.null & fact.values.null
            kind, keys, null = batch[0]
            found = Extent.of(kind, keys[passes & ~null], null=bool(null[passes].any()))
        return found

    def _function(self, node: pb.Expression, given: list[Extent], reading: Reading) -> Extent:
        """The extent of a function, from those of its arguments."""
        if node.function not in logic.FOLDS:
            return self._applied(node, given, reading)
        pair = pb.Expression(function=node.function)
        return reduce(lambda a, b: self._applied(pair, [a, b], reading), given)

    def _applied(self, node: pb.Expression, given: Sequence[Extent], reading: Reading) -> Extent:
        # Each argument becomes a column, but for a constant text, which some functions require.
        fixed = {at: x for at, x in enumerate(node.arguments) if x.function == pb.FUNCTION_TEXT}
        arguments = [fixed.get(at, samples.column(str(at))) for at in range(len(given))]
        extents = {str(at): each for at, each in enumerate(given)}
        tried = self._tried(samples.with_arguments(node, arguments), extents, reading)
        return tried or rules.applied(node, result_type(node, [x.kind for x in given]) or "", given)

    def _sampled(self, node: pb.Expression, reading: Reading, facts: Facts) -> Extent | None:
        """The exact extent of a part that reads a column twice, if its columns have few values."""
        columns = samples.columns_in(node)
        if max(columns.values(), default=0) < 2 or not self.work.allows(200 * columns.total()):
            return None
        tests = (is_test(x) or x.function == pb.FUNCTION_NULLIF for x in parts(node))
        if reading is not Reading.REAL and any(tests):
            return None
        noted = len(self.clamped)
        extents = {name: self._column(samples.column(name), reading, facts) for name in columns}
        del self.clamped[noted:]
        return self._tried(node, extents, reading)

    def _tried(
        self, node: pb.Expression, extents: dict[str, Extent], reading: Reading
    ) -> Extent | None:
        """An expression's results on all values of its columns, or None if they are too many."""
        choices = [(extent, samples.readers(node, name)) for name, extent in extents.items()]
        if not self.work.allows(100 * len(choices)):
            return None
        most = min(self.most_values, _MOST_CELLS // len(choices))
        batch = samples.combinations(choices, most, signed_zero=reading is not Reading.DECLARED)
        if batch is None:
            return None
        self.work.done += 2 * len(batch) * len(batch[0].keys)
        results = self.work.evaluate(node, dict(zip(extents, batch, strict=True)))
        return Extent.found_in(results) if results else None


def _signed(node: pb.Expression, found: Extent, facts: Facts) -> Extent:
    """The extent of a - b without the sign that a comparison of a with b rules out."""
    for sign in (1, -1):
        order = pb.Expression(function=pb.FUNCTION_COMPARE, arguments=node.arguments[::sign])
        if fact := facts.get(name_of(order)):
            signs = Extent.of("integer", [-1, 0, 1], null=False).within(fact.values).listed() * sign
            low, high = (side * math.inf if side in signs else 0 for side in (-1, 1))
            found = replace(found.cut(low, high), null=found.null)
    return found
