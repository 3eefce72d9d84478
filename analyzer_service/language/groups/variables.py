"""Chooses the variables of a GROUP BY: the columns or expressions that its terms depend on."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from analyzer_service.language.groups.pieces import Calendar, Pieces, View
from analyzer_service.language.ranges import samples
from analyzer_service.language.ranges.extents import Extent
from analyzer_service.language.ranges.facts import expression_for, name_of
from analyzer_service.language.ranges.inference import Inference
from analyzer_service.query.terms import Term
from apexdp._services.cells import Ints
from apexdp._services.expressions import Cells
from apexdp._services.values import Key
from apexdp.v1 import workload_pb2 as pb


class Function(NamedTuple):
    """A term as a function of variables, which it reads as columns."""

    expression: pb.Expression
    variables: list[str]


class Variables:
    """The variables, cut into pieces, and what their pieces show about each term.

    `keys` are the terms that the groups test, and `edges` cuts those and the terms of WHERE. Unless
    `related`, each key is a variable of its own. Otherwise all terms of one column share one.
    """

    def __init__(
        self,
        keys: Collection[Term],
        edges: Mapping[Term, Collection[Key]],
        inference: Inference,
        *,
        related: bool,
    ) -> None:
        self._inference = inference
        self._extents: dict[Term, Extent] = {}
        self._views: dict[tuple[Term, Pieces | Calendar], View] = {}
        self.functions: dict[Term, Function] = {}  # for the terms that the variables decide
        roots = self._roots(keys, edges) if related else {}
        for term in keys:
            if term not in self.functions:
                roots[term.name] = expression_for(term)
                self.functions[term] = Function(samples.column(term.name), [term.name])
        derived = {
            name
            for term, function in self.functions.items()
            for name in function.variables
            if name != term.name
        }
        cuts = {term.name: each for term, each in edges.items()}
        self.pieces = {
            name: Pieces(root, cuts.get(name, ()), inference, fine=name in derived)
            for name, root in roots.items()
        }

    def _roots(self, keys: Collection[Term], terms: Collection[Term]) -> dict[str, pb.Expression]:
        """A variable for each column that a key reads alone. It adds to `functions`.

        That is the column, or else a key through which all terms read it, such as x % 10.
        """
        by_columns: dict[tuple[str, ...], list[Term]] = defaultdict(list)
        for term in terms:
            by_columns[tuple(samples.columns_in(expression_for(term)))].append(term)
        roots = {}
        for columns, members in by_columns.items():
            if len(columns) != 1 or not (own := [term for term in members if term in keys]):
                continue
            shortest = min(map(expression_for, own), key=pb.Expression.ByteSize)
            for root in (shortest, samples.column(columns[0])):
                name = name_of(root)
                written = [samples.replaced(expression_for(x), root, name) for x in members]
                if all([*samples.columns_in(each)] == [name] for each in written):
                    break
            roots[name] = root
            self.functions |= {
                x: Function(y, [name]) for x, y in zip(members, written, strict=True)
            }
        for columns, members in by_columns.items():
            if len(columns) > 1 and all(name in roots for name in columns):
                self.functions |= {x: Function(expression_for(x), [*columns]) for x in members}
        return roots

    def extent(self, term: Term) -> Extent:
        """What a term can be on any row that passes WHERE."""
        if term not in self._extents:
            self._extents[term] = self._inference.extent(expression_for(term))
        return self._extents[term]

    def repeats(self, term: Term, name: str) -> bool:
        """Whether a term is a function of this variable that repeats with the calendar."""
        function = self.functions.get(term)
        if not function or function.variables != [name]:
            return False
        return Calendar.knows(function.expression, self.pieces[name])

    def view(
        self, term: Term, chosen: Mapping[str, Ints], calendar: Calendar | None
    ) -> View | None:
        """What is known of a term in cases that have these pieces, or None if they do not say.

        With a `calendar`, the pieces are its own.
        """
        function = self.functions.get(term)
        if not function or not all(name in chosen for name in function.variables):
            return None
        if len(function.variables) > 1:
            return self._joint_view(term, chosen)
        (name,) = function.variables
        if calendar and not self.repeats(term, name):
            return None
        source = calendar or self.pieces[name]
        if (term, source) not in self._views:
            self._views[term, source] = source.view(function.expression, expression_for(term))
        return self._views[term, source].at(chosen[name])

    def _joint_view(self, term: Term, chosen: Mapping[str, Ints]) -> View | None:
        """The view of a function of several columns. It is known where each has one value."""
        expression, names = self.functions[term]
        size = len(chosen[names[0]])
        if not self._inference.work.allows(sum(size + 10 * len(self.pieces[x]) for x in names)):
            return None
        known = np.logical_and.reduce([self.pieces[name].alike(1)[chosen[name]] for name in names])
        columns = {}
        for name in names:
            (kind, keys, null), places = self.pieces[name].firsts, chosen[name][known]
            columns[name] = Cells(kind, keys[places], null[places])
        if not (found := self._inference.work.evaluate(expression, columns)):
            return None
        return View.blind(self.extent(term), size).with_values(known, found)
