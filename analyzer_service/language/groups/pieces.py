"""Cuts a column, or an expression, into pieces whose rows the tests of a query treat alike.

The pieces cover every value that WHERE allows, with NULL and values outside the schema.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from analyzer_service.language.ranges import samples
from analyzer_service.language.ranges.extents import Extent, contains
from analyzer_service.language.ranges.facts import Fact, combined, name_of
from analyzer_service.language.ranges.inference import Inference, Reading
from analyzer_service.query.tables import Flags
from apexdp._common.limits import MAX_BINS
from apexdp._services.cells import Ints
from apexdp._services.expressions import TIMES, Cells
from apexdp._services.expressions.batches import DTYPES
from apexdp._services.expressions.calendar import DAY
from apexdp._services.values import Key, ValueSet, covered
from apexdp.v1 import workload_pb2 as pb

_MOST_EXAMINED = 8  # pieces on which a function's extent is worked out one by one


class View(NamedTuple):
    """What is known of a term in each of some cases: its value, or else an extent that holds it."""

    cells: Cells
    unknown: Ints  # -1 where `cells` has the value, and elsewhere a place in `extents`
    extents: list[Extent]

    @staticmethod
    def blind(extent: Extent, size: int) -> "View":
        """The view in which the value is in one extent in every case."""
        filler = Cells.listing(extent.kind, [None])
        cells = Cells(extent.kind, filler.keys.repeat(size), filler.null.repeat(size))
        return View(cells, np.zeros(size, np.int64), [extent])

    def with_values(self, known: Flags, values: Cells) -> "View":
        """The view with these values in the cases that are `known`."""
        keys, null = self.cells.keys.copy(), self.cells.null.copy()
        keys[known], null[known] = values.keys, values.null
        return View(Cells(values.kind, keys, null), np.where(known, -1, self.unknown), self.extents)

    def at(self, places: Ints) -> "View":
        """The view of the cases at some places."""
        kind, keys, null = self.cells
        return View(Cells(kind, keys[places], null[places]), self.unknown[places], self.extents)

    def may_be_in(self, values: ValueSet) -> Flags:
        """The cases in which the value can be in a set."""
        known = np.where(self.cells.null, values.null, contains(values, self.cells.keys))
        meets = np.array([*(each.meets(values) for each in self.extents), False])
        found: Flags = np.where(self.unknown < 0, known, meets[self.unknown])
        return found


class Pieces:
    """The pieces of one expression. `firsts` has the least value of each, and may end with NULL.

    They are cut at `edges`. If `fine`, they are also cut at each declared value or day, so that
    functions of the expression have one value on most pieces.
    """

    def __init__(
        self, expression: pb.Expression, edges: Collection[Key], inference: Inference, *, fine: bool
    ) -> None:
        self.expression, self.name = expression, name_of(expression)
        self._inference = inference
        self._extent = extent = inference.extent(expression)
        domain, dtype = extent.domain, DTYPES[extent.kind]
        allowed = inference.allowed(expression, extent.kind, inference.facts)
        allowed = covered([allowed, extent.hull()], 2)
        if extent.values is not None:
            starts = extent.values
            stops = [*map(domain.after, starts.tolist())]
        else:
            cuts = sorted({*edges, *allowed.edges, *(self._fine_cuts() if fine else ())})
            kept = np.flatnonzero(contains(allowed, np.array(cuts, dtype))).tolist()
            cuts.append(None)
            starts, stops = (
                np.array([cuts[at] for at in kept], dtype),
                [cuts[at + 1] for at in kept],
            )
        self._stops: list[Key | None] = stops  # the key after each piece, if there is one
        null = Cells.listing(extent.kind, [None] * extent.null)
        flags = np.arange(len(starts) + extent.null) == len(starts)
        self.firsts = Cells(extent.kind, np.concatenate([starts, null.keys]), flags)

    def __len__(self) -> int:
        return len(self.firsts.keys)

    def _fine_cuts(self) -> list[Key]:
        declared = self._inference.extent(self.expression, Reading.DECLARED)
        if declared.kind == "timestamp" and declared.bounded and declared.has_values:
            days = range(declared.low // DAY, declared.high // DAY + 2)
            return [day * DAY for day in days] if len(days) <= MAX_BINS else []
        keys = declared.listed().tolist() if declared.size <= MAX_BINS else []
        spans = (declared.domain.span(key, declared.domain.after(key)) for key in keys)
        return [edge for span in spans for edge in span.edges]

    def alike(self, step: int) -> Flags:
        """The pieces that lie within one block of `step` keys. With 1, those with one value."""
        after = self._extent.domain.after
        pairs = zip(self.firsts.keys.tolist(), self._stops, strict=False)
        if step == 1:
            found = [stop == after(start) for start, stop in pairs]
        else:
            found = [x is not None and start // step == (x - 1) // step for start, x in pairs]
        return np.array(found + [True] * self._extent.null, np.bool_)

    def view(self, function: pb.Expression, whole: pb.Expression) -> View:
        """What is known on each piece of a function of the column `name`.

        `whole` is the same function, written in the dataset's columns.
        """
        if function.function == pb.FUNCTION_COLUMN:
            return View(self.firsts, np.full(len(self), -1), [])
        inference, (kind, keys, null) = self._inference, self.firsts

        def extent_on(piece: ValueSet) -> Extent:
            fact = {self.name: Fact(self.expression, piece)}
            return inference.extent(whole, facts=combined(True, [inference.facts, fact]))

        if not inference.work.allows(10 * len(self)):
            return View.blind(inference.extent(whole), len(self))
        known = self.alike(samples.grain(kind, samples.readers(function, self.name)))
        found = inference.work.evaluate(
            function, {self.name: Cells(kind, keys[known], null[known])}
        )
        if not found:
            return View.blind(inference.extent(whole), len(self))
        span = self._extent.domain.span
        view = View.blind(extent_on(span(None, None)), len(self)).with_values(known, found)
        others = np.flatnonzero(~known).tolist()
        if len(others) <= _MOST_EXAMINED and inference.work.allows(100 * samples.cost(whole, 1)):
            for at, start in zip(others, keys[others].tolist(), strict=True):
                view.unknown[at] = len(view.extents)
                view.extents.append(extent_on(span(start, self._stops[at])))
        return view


class Calendar:
    """Stands for a time by one piece for each kind of day, such as a Monday the 29th of February.

    It knows only the functions that repeat with the calendar. For those it covers all years, so it
    shows that January is never in the third quarter, even beyond the declared bounds.
    """

    def __init__(self, time: Pieces, inference: Inference) -> None:
        self.name, self._inference = time.name, inference
        kind = time.firsts.kind
        month = pb.Expression(function=pb.FUNCTION_EXTRACT, text="month")
        days = samples.combinations([(Extent.anything(kind), [month])], MAX_BINS, signed_zero=False)
        assert days is not None
        (self.firsts,) = days

    def __len__(self) -> int:
        return len(self.firsts.keys)

    @staticmethod
    def knows(function: pb.Expression, time: Pieces) -> bool:
        """Whether a function of a time reads only parts of its day, and not its year."""
        functions = samples.readers(function, time.name)
        return (
            time.firsts.kind in TIMES
            and samples.period(functions) is not None
            and samples.grain("timestamp", functions) == DAY
        )

    def view(self, function: pb.Expression, whole: pb.Expression) -> View:
        """Like `Pieces.view`, for a function that it `knows`."""
        if found := self._inference.work.evaluate(function, {self.name: self.firsts}):
            return View(found, np.full(len(self), -1), [])
        return View.blind(self._inference.extent(whole), len(self))
