"""Chooses the plan that runs. The choice uses only prices and the ledger, and never a row."""

from collections.abc import Sequence
from dataclasses import replace

from analyzer_service.ledger import accounts, stored_answers
from analyzer_service.ledger.datasets import Published
from analyzer_service.ledger.storage.store import Db
from analyzer_service.planner.candidates import PricedQuery, PricedSplit
from analyzer_service.planner.plans import QueryPlan
from apexdp._errors import InvalidQuery, excerpt, nearest
from apexdp.v1 import schema_pb2

# The groups whose key is NULL are worth this much more.
_WITH_LEFTOVERS = 1.01


def choose(
    db: Db, plans: Sequence[QueryPlan], *, query: PricedQuery, analyst: str
) -> QueryPlan | None:
    """The best plan whose worst case fits the budget, the allowance and any SPEND, if one does."""
    payers = accounts.paying(db, query.dataset.key, analyst)
    allowed = [x for x in plans if query.cap is None or x.bill.owed_by(analyst) <= query.cap]
    for plan in _ranked(allowed, query.dataset):
        unclaimed = all(stored_answers.can_tighten(db, each) for each in plan.tightenings)
        if unclaimed and all(account.fits(plan.bill) for account in payers):
            return plan
    return None


def cheapest(plans: Sequence[QueryPlan]) -> QueryPlan:
    """The plan that needs the least budget, whether it fits or not."""
    return min(plans, key=lambda plan: plan.bill.loss + plan.bill.extra)


def with_mechanism(plans: Sequence[QueryPlan], mechanism: str) -> Sequence[QueryPlan]:
    """The plans that are left if the analyst names a mechanism. With no name, all are.

    The name is that of a whole plan, such as `a+b`, or of its first measurement's mechanism, or
    failing those of its last's.
    """
    name = mechanism.casefold()
    if not name:
        return plans
    known = plans[0].measurements[0].priced.mechanisms
    if unknown := [part for part in name.split("+") if part not in known]:
        names = nearest(unknown[0], known)
        raise InvalidQuery(f"There is no mechanism {excerpt(mechanism)}. {names}")
    first = [
        QueryPlan(plan.split, plan.measurements | {0: replace(plan.measurements[0], named=True)})
        for plan in plans
        if name in (plan.mechanism, plan.candidates[0].mechanism)
    ]
    if kept := first or [plan for plan in plans if name == plan.candidates[-1].mechanism]:
        return kept
    if restriction := known.get(name):
        raise InvalidQuery(restriction)
    usable = ", ".join(dict.fromkeys(plan.mechanism for plan in plans))
    raise InvalidQuery(f"{excerpt(mechanism)} does not apply to this query. Use one of {usable}.")


def _ranked(plans: Sequence[QueryPlan], dataset: Published) -> list[QueryPlan]:
    """Sort plans by their cost to the dataset. Ties go to the earlier one.

    A range family goes first once single ranges have cost as much as it does, and last until then.
    A plan that takes more from an allowance than new noise would also goes last.

    Plans of different splits are compared by their worst cases, whatever the dataset's mode. One
    that may stop early would otherwise win against a plan that costs half as much at worst.
    """
    pessimistic = dataset.description.mode == schema_pb2.MODE_PESSIMISTIC

    def is_last(plan: QueryPlan) -> bool:
        return plan.overcharges or any(candidate.premature for candidate in plan.candidates)

    best: dict[PricedSplit, tuple[bool, float, float]] = {}
    for plan in plans:
        scale = _WITH_LEFTOVERS if plan.split.lacks_leftovers else 1
        loss = sum(planned.likely_loss for planned in plan.measurements.values())
        found = is_last(plan), loss * scale, float(plan.bill.extra) * scale
        best[plan.split] = min(found, best.get(plan.split, found))
    places = {split: at for at, split in enumerate(sorted(best, key=best.__getitem__))}

    def rank(plan: QueryPlan) -> tuple[object, ...]:
        first = any(candidate.family for candidate in plan.candidates)
        cost = plan.bill.loss if pessimistic else plan.lower
        return not first, is_last(plan), places[plan.split], cost, plan.bill.loss, plan.bill.extra

    return sorted(plans, key=rank)
