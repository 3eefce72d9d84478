"""Range families: all the ranges of one column on a public grid.

Answering them all at once costs as much as several single ranges. After that, each is free.
"""

import math
from dataclasses import dataclass
from decimal import Decimal

from analyzer_service.ledger.datasets import Published
from analyzer_service.planner.keys import bin_keys, digest
from analyzer_service.query import conditions
from analyzer_service.query.conditions import Joined, RowSet, Within, joined
from analyzer_service.query.measurements import Measurement
from analyzer_service.query.terms import Term
from apexdp._common.rounding import round_up
from apexdp._services.values import Key
from apexdp._services.workload import Workload

_MOST_CELLS = 200  # of a family's grid
_MOST_COLUMNS = 3  # of one bin, that are each tried as the range
_MOST_CONTEXT = 12  # tests in the bin


@dataclass(frozen=True, kw_only=True)
class Family:
    """All the bins that differ from one bin only in its range of one term."""

    key: bytes
    term: Term
    context: RowSet  # the rest of the bin's condition, which every range shares
    points: list[Key | None]  # where ranges start and stop: the least key, the grid, and the end
    cells: range  # the cells of the grid that the bin is charged to

    @property
    def size(self) -> int:
        """How many ranges it has."""
        return math.comb(len(self.points), 2)


def families_of(measurement: Measurement, dataset: Published) -> list[Family]:
    """The families that a measurement belongs to. Only a plain count of one bin has any."""
    rows = measurement.only_bin
    if rows is None or not dataset.description.reuse or conditions.size(rows) > _MOST_CONTEXT:
        return []
    parts = rows.parts if isinstance(rows, Joined) and rows.every else (rows,)
    found = []
    for part in parts:
        if not isinstance(part, Within) or part.values.null or len(part.values.edges) > 2:
            continue
        points, ends = _points(part.term), (*part.values.edges, None)[:2]
        if all(end in points for end in ends):
            context = joined(True, [other for other in parts if other is not part])
            (context_key,) = bin_keys(Workload.from_message(conditions.workload([context])))
            own = range(*map(points.index, ends))
            cells = own if dataset.description.regions else range(len(points) - 1)
            key = digest(dataset.table_id, part.term.name, context_key)
            found.append(
                Family(key=key, term=part.term, context=context, points=points, cells=cells)
            )
    return found[:_MOST_COLUMNS]


def _points(term: Term) -> list[Key | None]:
    """A round grid over the declared bounds. It is public, and the same for every query."""
    if term.bounds is None or term.kind == "timestamp":
        return []
    low, high = (Decimal(repr(term.keys(term.bounds[side])[0])) for side in (0, 1))
    whole = term.kind != "number"
    if high + whole <= low or max(-low, high) > 10**15:
        return []
    step = round_up((high + whole - low) / _MOST_CELLS, (1, 5))
    step = max(step, Decimal(1)) if whole else step
    multiples = range(math.floor(low / step), math.ceil((high + whole) / step) + 1)
    grid = dict.fromkeys(int(at * step) if whole else float(at * step) for at in multiples)
    return [term.domain.least, *grid, None]
