"""Decides when to pay for a range family.

An analyst's ranges are answered one by one, until those that the family would have served have cost
as much as it does. So at one accuracy, the cost is at most twice that of the better choice in
hindsight. Only their own ranges count, because it is their allowance that pays.
"""

import threading
from dataclasses import replace
from itertools import accumulate, combinations

from cachetools import LRUCache, cached

from analyzer_service.backends import TranslatorClient
from analyzer_service.ledger import single_ranges
from analyzer_service.ledger.datasets import Published
from analyzer_service.ledger.storage.store import Db
from analyzer_service.planner.candidates import Candidate, Footprint, PricedMeasurement, price
from analyzer_service.planner.families import Family
from analyzer_service.query import conditions
from analyzer_service.query.conditions import joined, within
from apexdp._services.cells import is_countable
from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1 import analyzer_pb2, query_pb2, schema_pb2, translator_pb2, workload_pb2

_LEAST_RATIO = 3  # a family is priced only after so many ranges' cost, as few are cheaper


def cost_so_far(db: Db, family: Family, priced: PricedMeasurement, *, analyst: str) -> float:
    """What the worst row in this range would have lost to single ranges, with this one included.

    Earlier ranges count if they are the analyst's own, and needed no more accuracy than this one.
    """
    changes, goal = [0.0] * len(family.points), priced.measurement.request.goal
    earlier = single_ranges.recent(db, family=family.key, analyst=analyst, goal=goal)
    for start, stop, charge in earlier:
        changes[start] += charge
        changes[stop] -= charge
    by_cell = list(accumulate(changes))
    return float(priced.cheapest.upper) + max(by_cell[cell] for cell in family.cells)


def worth_paying(
    family: Family,
    priced: PricedMeasurement,
    *,
    stored: list[Candidate],
    cost: float,
    dataset: Published,
    translator: TranslatorClient,
) -> Candidate | None:
    """The candidate that pays for a family, if its price is no more than `cost`.

    It measures the family, tightens it, or pays for one that was measured for another analyst.
    `stored` are the measurement's candidates from the cache.
    """
    paying = [candidate for candidate in stored if len(candidate.footprint.keys) == family.size]
    worth_pricing = not paying and cost >= _LEAST_RATIO * float(priced.cheapest.upper)
    if worth_pricing and (ranges := _all_ranges(family, dataset.description)):
        (workload, footprint), goal = ranges, priced.measurement.request.goal
        request = translator_pb2.TranslateRequest(workload=workload, goal=goal)
        whole = replace(priced.measurement, request=request)
        new = price(whole, footprint, dataset=dataset.description, translator=translator).cheapest
        paying = [replace(new, basis=analyzer_pb2.BASIS_FAMILY)]
    return next((replace(x, family=family.key) for x in paying if cost >= float(x.price)), None)


def marked_if_premature(candidate: Candidate, priced: PricedMeasurement) -> Candidate:
    """The candidate, marked if it pays more for a stored family than new noise would cost."""
    stored = candidate.stored
    # Release 0.1.0 did not mark its families, so those are known only by their size.
    is_family = stored is not None and (
        stored.family or any(len(stored.keys) == each.size for each in priced.families)
    )
    premature = is_family and candidate.price > priced.cheapest.upper
    return replace(candidate, premature=True) if premature else candidate


@cached(LRUCache(4), lambda family, _: family.key, threading.Lock())
def _all_ranges(
    family: Family, dataset: schema_pb2.Dataset
) -> tuple[workload_pb2.Workload, Footprint] | None:
    """A family's bins, or None if the data service would refuse to count them."""
    term = family.term
    ranges = (within(term, term.domain.span(*ends)) for ends in combinations(family.points, 2))
    message = conditions.workload([joined(True, [family.context, each]) for each in ranges])
    workload = Workload.from_message(message)
    return (message, Footprint.of(workload, dataset)) if is_countable(workload) else None


def record(
    db: Db,
    family: Family,
    candidate: Candidate,
    *,
    dataset: str,
    analyst: str,
    goal: query_pb2.Goal,
    charge: Epsilon,
) -> None:
    """Count a single range towards its family, or start again once the family is paid for."""
    if candidate.family == family.key:
        single_ranges.clear(db, family=family.key, analyst=analyst, goal=goal)
    elif candidate.run and candidate.family is None:
        single_ranges.add(
            db,
            dataset=dataset,
            family=family.key,
            analyst=analyst,
            goal=goal,
            cells=family.cells,
            charge=charge,
        )
