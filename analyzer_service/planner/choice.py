"""Which option runs. The choice uses only quotes and the ledger, never a row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from analyzer_service.ledger import accounts, stored_answers
from analyzer_service.ledger.accounts import Bill
from analyzer_service.ledger.datasets import Published
from analyzer_service.ledger.loss_units import LossUnit
from analyzer_service.ledger.regions.boxes import EVERYWHERE
from analyzer_service.ledger.storage.store import Db
from analyzer_service.ledger.stored_answers import StoredAnswer
from analyzer_service.planner.candidates import Task, Way
from apexdp._errors import InvalidQuery, excerpt, nearest
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import analyzer_pb2, plan_pb2, schema_pb2

_MECHANISMS = [name for name in plan_pb2.Plan.DESCRIPTOR.fields_by_name if name != "quantile"]


@dataclass(frozen=True)
class Option:
    """One way for each step of a query. They share one reservation."""

    tasks: tuple[Task, ...]
    ways: tuple[Way, ...]
    narrowed: bool = False  # the second task is about only the bins that the first chooses
    named: bool = False  # the analyst named the first step's mechanism
    on_chosen: Task | None = None  # the second task for only the chosen bins, if they are known

    @property
    def mechanism(self) -> str:
        return "+".join(way.mechanism for way in self.ways)

    @property
    def basis(self) -> analyzer_pb2.Basis.ValueType:
        bases = {way.basis for way in self.ways} - {analyzer_pb2.BASIS_STORED}
        return max(bases, default=analyzer_pb2.BASIS_STORED)

    @property
    def reads_rows(self) -> bool:
        """Whether any step runs on the data service, and is not just read from the ledger."""
        return any(way.run for way in self.ways)

    @property
    def lower(self) -> Epsilon:
        """A fresh second step is priced again for the bins that were chosen, which may be none."""
        later = [way.lower for way in self.ways[1:] if way.basis != analyzer_pb2.BASIS_FRESH]
        return sum(later, self.ways[0].lower)

    @property
    def bill(self) -> Bill:
        regions = {way.bins.region for way in self.ways if way.upper or way.extra}
        # Two steps that use one purchase pay for it once, at the dearer level.
        owed = {
            way.bins.id: way.extra
            for way in sorted(self.ways, key=lambda way: way.extra)
            if isinstance(way.bins, StoredAnswer)
        }
        return Bill(
            loss=sum((way.upper for way in self.ways), Epsilon()),
            extra=sum(owed.values(), Epsilon()),
            region=regions.pop() if len(regions) == 1 else EVERYWHERE,
            listed=self.listed,
        )

    @property
    def listed(self) -> Epsilon:
        """Its worst case with no reuse."""
        return sum((task.cheapest.upper for task in self.tasks[1:]), self.first_listed)

    @property
    def overcharges(self) -> bool:
        """Whether noise that another bought would cost the analyst more than fresh noise.

        One percent more counts as the same price, since rates are rounded.
        """
        seconds = [self.on_chosen] if self.on_chosen else self.tasks[1:]
        bill, prices = self.bill, (self.first_listed, *(x.cheapest.upper for x in seconds))
        # A step that is cheaper than fresh noise must not excuse another that is not.
        least = (min(price, way.price) for price, way in zip(prices, self.ways, strict=False))
        return bool(bill.extra) and (bill.loss + bill.extra) * 100 > sum(least, Epsilon()) * 101

    @property
    def first_listed(self) -> Epsilon:
        """The first step's worst case with no reuse."""
        task, way = self.tasks[0], self.ways[0]
        if way.basis == analyzer_pb2.BASIS_FRESH:
            return way.upper
        same = [each for each in task.fresh if self.named and each.mechanism == way.mechanism]
        return (same or [task.cheapest])[0].upper

    @property
    def tightens(self) -> list[tuple[int, int]]:
        """Purchases, each with the level that it is tightened from."""
        return [
            (way.bins.id, way.level.id)
            for way in self.ways
            if way.run and way.level and isinstance(way.bins, StoredAnswer)
        ]

    def quote(self, unit: LossUnit) -> analyzer_pb2.MechanismQuote:
        bill = self.bill
        return analyzer_pb2.MechanismQuote(
            mechanism=self.mechanism,
            epsilon_lower=unit.as_epsilon(self.lower + bill.extra),
            epsilon_upper=unit.as_epsilon(bill.loss + bill.extra),
            basis=self.basis,
        )


def only(options: Sequence[Option], mechanism: str) -> Sequence[Option]:
    """The options that are left if the analyst names a mechanism, for one step or for both."""
    name = mechanism.casefold()
    if not name:
        return options
    if unknown := [part for part in name.split("+")[:2] if part not in _MECHANISMS]:
        names = nearest(unknown[0], _MECHANISMS)
        raise InvalidQuery(f"There is no mechanism {excerpt(mechanism)}. {names}")
    first = [replace(x, named=True) for x in options if name in (x.mechanism, x.ways[0].mechanism)]
    if kept := first or [each for each in options if name == each.ways[-1].mechanism]:
        return kept
    if name == "gaussian":
        raise InvalidQuery(
            "gaussian runs only on a dataset with a delta, and never for a quantile."
        )
    usable = ", ".join(dict.fromkeys(option.mechanism for option in options))
    raise InvalidQuery(f"{excerpt(mechanism)} does not apply to this query. Use one of {usable}.")


def _ranked(options: Sequence[Option], dataset: Published) -> list[Option]:
    """Sort options by their cost to the dataset. Ties go to the earlier one.

    A family goes first once single ranges have cost as much as it does, and last until then. An
    option that takes more from an allowance than fresh noise would also goes last.
    """
    pessimistic = dataset.description.mode == schema_pb2.MODE_PESSIMISTIC

    def rank(option: Option) -> tuple[object, ...]:
        bill, due = option.bill, any(way.family for way in option.ways)
        last = option.overcharges or any(way.premature for way in option.ways)
        cost = bill.loss if pessimistic else option.lower
        return not due, last, cost, bill.loss, bill.extra

    return sorted(options, key=rank)


def choose(db: Db, options: Sequence[Option], dataset: Published, analyst: str) -> Option | None:
    """The best option whose worst case fits both the budget and the allowance."""
    payers = accounts.paying(db, dataset.key, analyst)
    for option in _ranked(options, dataset):
        free = all(stored_answers.can_tighten(db, *step) for step in option.tightens)
        if free and all(account.fits(option.bill) for account in payers):
            return option
    return None


def closest(options: Sequence[Option]) -> Option:
    """The option that needs the least."""
    return min(options, key=lambda option: option.bill.loss + option.bill.extra)
