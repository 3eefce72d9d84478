"""All ranges of a column, bought as one family.

An analyst's ranges are answered singly until those that the family would have served have cost as
much as it does. So at one accuracy, the cost is at most twice that of the better choice in
hindsight. Only their own ranges count, because it is their allowance that pays.
"""

import math
import threading
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import accumulate, combinations

from cachetools import LRUCache, cached

from analyzer_service.backends import TranslatorClient
from analyzer_service.ledger import stored_answers
from analyzer_service.ledger.datasets import Published
from analyzer_service.ledger.storage.store import Db
from analyzer_service.ledger.stored_answers import StoredAnswer
from analyzer_service.planner.candidates import Binned, Task, Way, task_of
from analyzer_service.planner.keys import bin_keys, digest
from analyzer_service.query import conditions
from analyzer_service.query.conditions import Joined, Rows, Within, joined, within
from analyzer_service.query.terms import Term
from apexdp._common.limits import MAX_EFFORT
from apexdp._common.rounding import round_up
from apexdp._services.cells import effort
from apexdp._services.epsilon import Epsilon
from apexdp._services.values import Key
from apexdp._services.workload import Workload
from apexdp.v1 import analyzer_pb2, query_pb2, schema_pb2, translator_pb2, workload_pb2

_MOST_CELLS = 200
_MOST_COLUMNS = 3  # of one bin, that are each tried as the range
_MOST_CONTEXT = 12  # tests
_LEAST_RATIO = 3  # pricing a family takes a moment, and few cost less than so many singles


@dataclass(frozen=True)
class Family:
    key: bytes
    term: Term
    context: Rows  # what every range is joined with
    points: list[Key | None]  # where ranges start and stop: the least key, the grid, and the end
    cells: range  # those that the query's range is charged to

    @property
    def size(self) -> int:
        return math.comb(len(self.points), 2)


def families_of(rows: Rows, dataset: Published) -> list[Family]:
    """The families that one bin belongs to."""
    parts = rows.parts if isinstance(rows, Joined) and rows.every else (rows,)
    if conditions.size(rows) > _MOST_CONTEXT:
        return []
    found = []
    for part in parts:
        if not isinstance(part, Within) or part.values.null or len(part.values.edges) > 2:
            continue
        points, ends = _points(part.term), (*part.values.edges, None)[:2]
        if all(end in points for end in ends):
            context = joined(True, [other for other in parts if other is not part])
            (named,) = bin_keys(Workload.from_message(conditions.workload([context])))
            own = range(*map(points.index, ends))
            cells = own if dataset.description.regions else range(len(points) - 1)
            key = digest(dataset.table_id, part.term.name, named)
            found.append(Family(key, part.term, context, points=points, cells=cells))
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


def cost_so_far(db: Db, family: Family, analyst: str, task: Task) -> float:
    """What this range, and the analyst's earlier ones that need no more accuracy, cost singly.

    That is the loss of the worst row in this range.
    """
    steps = [0.0] * len(family.points)
    for start, stop, charge in stored_answers.single_ranges(
        db, family=family.key, analyst=analyst, goal=task.request.goal
    ):
        steps[start] += charge
        steps[stop] -= charge
    by_cell = list(accumulate(steps))
    return float(task.cheapest.upper) + max(by_cell[cell] for cell in family.cells)


def due(
    family: Family,
    task: Task,
    *,
    found: list[Way],
    cost: float,
    dataset: Published,
    translator: TranslatorClient,
) -> list[Way]:
    """The way that pays for the family, if that is no more than `cost`.

    It buys the family, tightens it, or pays for one that another analyst bought. `found` are the
    ways that reuse a purchase.
    """
    buying = [way for way in found if len(way.bins.keys) == family.size]
    worth_pricing = not buying and cost >= _LEAST_RATIO * float(task.cheapest.upper)
    if worth_pricing and (ranges := _all_ranges(family, dataset.description)):
        workload, bins = ranges
        request = translator_pb2.TranslateRequest(workload=workload, goal=task.request.goal)
        cheapest = task_of(
            request, bins, dataset=dataset.description, translator=translator
        ).cheapest
        buying = [replace(cheapest, basis=analyzer_pb2.BASIS_FAMILY)]
    return [replace(way, family=family.key) for way in buying if cost >= float(way.price)][:1]


def deferred(way: Way, task: Task, families: list[Family]) -> Way:
    """The way, marked if it would pay more for a family than the query costs with fresh noise."""
    bought = way.bins
    # Release 0.1.0 did not mark its families, so those are known only by their size.
    is_family = isinstance(bought, StoredAnswer) and (
        bought.family or any(len(bought.keys) == each.size for each in families)
    )
    return replace(way, premature=True) if is_family and way.price > task.cheapest.upper else way


@cached(LRUCache(4), lambda family, _: family.key, threading.Lock())
def _all_ranges(
    family: Family, dataset: schema_pb2.Dataset
) -> tuple[workload_pb2.Workload, Binned] | None:
    """None if the data service would refuse to count them."""
    term = family.term
    ranges = (within(term, term.domain.span(*ends)) for ends in combinations(family.points, 2))
    workload = conditions.workload([joined(True, [family.context, each]) for each in ranges])
    if sum(map(effort, Workload.from_message(workload).groups)) > MAX_EFFORT:
        return None
    return workload, Binned.of(workload, dataset)


def note(
    db: Db,
    family: Family,
    way: Way,
    *,
    dataset: str,
    analyst: str,
    goal: query_pb2.Goal,
    charge: Epsilon,
) -> None:
    """Count a single range towards its family, or start again once the family is paid for."""
    if way.family == family.key:
        stored_answers.clear_single_ranges(db, family=family.key, analyst=analyst, goal=goal)
    elif way.run and way.family is None:
        stored_answers.add_single_range(
            db,
            dataset=dataset,
            family=family.key,
            analyst=analyst,
            goal=goal,
            cells=family.cells,
            charge=charge,
        )
