"""Accounts: a dataset's budget, and each analyst's allowance within that budget.

A query is charged to the dataset's account and, if an analyst sent it, to that analyst's account
too. It runs only if it fits both. This module keeps the accounts in the tables `charges` and
`tallies`. The arithmetic, and the meaning of a base, are in `tally`.
"""

from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from analyzer_service.ledger.loss_units import LossUnit
from analyzer_service.ledger.regions.losses import Losses
from analyzer_service.ledger.storage.store import Db
from analyzer_service.ledger.tally import Tally
from apexdp._errors import InvalidInput
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import analyzer_pb2

# Stands for the owner wherever an analyst's key is expected. The owner pays from the dataset's own
# account, and has no allowance.
OWNER = ""

_MINE = "dataset = ? AND payer = ?"  # selects one account's rows
_LIST_PRICE = "coalesce(listed, upper)"  # a reservation's worst case without reuse


class Bill(NamedTuple):
    """The most that one query can cost, in the dataset's unit of privacy loss (ε or ρ)."""

    # The new privacy loss, at worst. It is charged to the dataset and to the analyst.
    loss: Epsilon
    # What the analyst pays in addition, for stored answers that someone else paid for. The dataset
    # is not charged for those again, but they are new to this analyst.
    extra: Epsilon
    # The rows that can be affected, as `regions.boxes` encodes them.
    region: bytes
    # The worst case if no stored answer were reused. It only serves to report how much was saved.
    # None means the same as what the payer is charged.
    list_price: Epsilon | None = None

    def owed_by(self, payer: str) -> Epsilon:
        """The amount to reserve in a payer's account: the dataset's (`OWNER`) or an analyst's."""
        return self.loss if payer == OWNER else self.loss + self.extra


@dataclass
class _RegionCache:
    """An account's losses by region, kept in memory so that a query reads only new charges.

    The first three fields are readings of the account's clock.
    """

    since: int  # the dataset's last update. Earlier charges are in the tally's floor.
    through: int  # changes up to here are in `losses`
    oldest_open: int  # no entry that opened before this can still change `losses`
    losses: Losses = field(default_factory=Losses)
    # The last region that was searched, with its bound. Any change clears it.
    known: dict[bytes, Epsilon] = field(default_factory=dict)


class Account:
    """The dataset's budget or one analyst's allowance, with what has been spent of it.

    `payer` is an analyst's key, or `OWNER` for the dataset's account. `total` is the budget as an
    ε, and `limit` is the same in the dataset's unit of privacy loss.

    The balance is read when the object is made, so do not keep one after unlocking the ledger.
    """

    def __init__(self, db: Db, dataset: str, payer: str) -> None:
        self._db, self._key, self.payer = db, (dataset, payer), payer
        total, delta, self._regions = db.execute(
            "SELECT total, delta, regions FROM datasets WHERE key = ?", [dataset]
        ).fetchone()
        self.revoked = False
        if payer != OWNER:
            total, self.revoked = db.execute(
                "SELECT total, revoked FROM allowances WHERE dataset = ? AND analyst = ?", self._key
            ).fetchone()
        self.total, self.unit = Epsilon.parse(total), LossUnit(float(delta))
        self.limit = self.unit.from_epsilon(self.total)
        self.tally, self.list_price = _stored_tally(db, dataset, payer)

    @property
    def left(self) -> Epsilon:
        """The amount that is certain to fit, in any region. It is 0 for a revoked analyst."""
        return Epsilon() if self.revoked else self.limit.less(self.tally.spent)

    def base(self, region: bytes) -> Epsilon:
        """An upper bound on what any row of a region has lost so far."""
        return self.tally.base(self._most_in(region) if self._regions else None)

    def fits(self, bill: Bill) -> bool:
        """Whether reserving a bill would keep every row's loss within the limit.

        The region is searched only if the bill exceeds `left`, because a search takes time.
        """
        due = bill.owed_by(self.payer)
        return not self.revoked and (due <= self.left or self.base(bill.region) + due <= self.limit)

    def open(self, entry: int, bill: Bill) -> None:
        """Reserve a bill for an entry. This does not check that it fits."""
        due = bill.owed_by(self.payer)
        base = self.base(bill.region) if due else Epsilon()
        self._db.execute(
            """INSERT INTO charges (dataset, payer, opened, entry, region, base, upper, charge,
            listed) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)""",
            (
                *(*self._key, self.tally.open(base, due), entry),
                bill.region if due and self._regions else None,
                *map(str, (base, due, due, due if bill.list_price is None else bill.list_price)),
            ),
        )
        self._save()

    def close(self, entry: int, refund: Epsilon | None, list_price: Epsilon | None) -> None:
        """Turn an entry's reservation into a charge: the reservation less `refund`.

        A refund of None gives everything back, including the bill's `extra`. `list_price` is what
        the entry would have cost without reuse, and None means the worst case of that.
        """
        opened, upper, most_list_price = self._db.execute(
            f"SELECT opened, upper, {_LIST_PRICE} FROM charges WHERE entry = ? AND payer = ?",
            [entry, self.payer],
        ).fetchone()
        charge = Epsilon() if refund is None else Epsilon.parse(upper) - refund
        closed = self.tally.close(opened, charge)
        self._db.execute(
            "UPDATE charges SET closed = ?, charge = ?, spent = ? WHERE entry = ? AND payer = ?",
            [closed, str(charge), str(self.tally.spent), entry, self.payer],
        )
        self.list_price += Epsilon.parse(most_list_price) if list_price is None else list_price
        self._save()

    def charge_everywhere(self) -> None:
        """Count all spending so far against every region, as is needed if rows may have moved.

        A row of `charges` with no entry marks the moment, so that verification can replay it.
        """
        now = self.tally.charge_everywhere()
        self._db.execute(
            """INSERT INTO charges (dataset, payer, opened, closed, base, upper, charge)
            VALUES (?, ?, ?, ?, '0', '0', '0')""",
            (*self._key, now, now),
        )
        self._save()

    def plain_sum(self) -> Epsilon:
        """What would have been spent and reserved without reuse and without regions.

        It can be below `spent`, after paying for a larger stored answer than a query needed.
        """
        query = f"""SELECT {_LIST_PRICE} FROM charges INDEXED BY open_charges
            WHERE {_MINE} AND closed IS NULL"""
        return sum(
            (Epsilon.parse(x) for (x,) in self._db.execute(query, self._key)), self.list_price
        )

    def rise_for(self, amount: Epsilon) -> float:
        """How far the spent ε would rise if every row lost a further `amount`, in ε or ρ."""
        as_epsilon, spent = self.unit.as_epsilon, self.tally.spent
        return as_epsilon(spent + amount) - as_epsilon(spent) if self.unit.delta else float(amount)

    def amount_for(self, rise: Epsilon, after: Epsilon | None = None) -> Epsilon:
        """The loss, in ε or ρ, that raises the spent ε by `rise`. It inverts `rise_for`.

        Under (ε, δ) that depends on what was spent before. `after` is a loss that is not in the
        account yet, and that is taken to have come first.
        """
        unit, spent = self.unit, self.tally.spent + (after or Epsilon())
        if not (unit.delta and rise):
            return rise
        return unit.from_epsilon(Epsilon.cost(Fraction(unit.as_epsilon(spent))) + rise).less(spent)

    def require_covered(self) -> None:
        """Raise `InvalidInput` if the total is below what has been spent or reserved."""
        if self.limit < self.tally.committed:
            raise InvalidInput(
                f"ε = {self.unit.as_epsilon(self.tally.committed):.12g} has been spent already, "
                f"and cannot be taken back. Set the budget to at least that, not {self.total}."
            )

    def _save(self) -> None:
        tally = self.tally
        amounts = map(str, (tally.floor, tally.plain, tally.peak, self.list_price))
        row = (*self._key, tally.clock, tally.since, *amounts)
        self._db.execute("INSERT OR REPLACE INTO tallies VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)

    def _most_in(self, region: bytes) -> Epsilon:
        """An upper bound on what any row of a region has lost since the dataset's last update."""
        cache, tally = self._db.memory.get(self._key), self.tally
        if not isinstance(cache, _RegionCache) or cache.since != tally.since:
            cache = self._db.memory[self._key] = _RegionCache(tally.since, tally.since, tally.since)
        if cache.through != tally.clock:
            self._catch_up(cache)
        if region not in cache.known:
            cache.known = {region: cache.losses.most_in(region)}
        return cache.known[region]

    def _catch_up(self, cache: _RegionCache) -> None:
        """Apply the reservations and refunds that the cache lacks.

        They are applied in the order in which they happened. The bounds depend on that order, and
        verification must get the same ones when it replays the charges.
        """
        changes = self._db.execute(
            f"""SELECT opened, region, '0', upper FROM charges
            WHERE {_MINE} AND opened > ? AND region IS NOT NULL
            UNION ALL SELECT closed, region, upper, charge FROM charges
            WHERE {_MINE} AND opened >= ? AND closed > ? AND region IS NOT NULL AND charge != upper
            ORDER BY 1""",
            (*self._key, cache.through, *self._key, cache.oldest_open, cache.through),
        )
        for _, region, before, after in changes:
            cache.losses.change(region, Epsilon.parse(before), Epsilon.parse(after))
        cache.through, cache.known = self.tally.clock, {}
        cache.oldest_open = max(min(self.tally.running, default=cache.through), cache.since)


def _stored_tally(db: Db, dataset: str, payer: str) -> tuple[Tally, Epsilon]:
    """An account's tally, and what its closed entries would have cost without reuse."""
    key = (dataset, payer)
    query = f"SELECT clock, since, floor, plain, peak, listed FROM tallies WHERE {_MINE}"
    clock, since, *amounts = db.execute(query, key).fetchone() or (0, 0, *"0000")
    floor, plain, peak, list_price = map(Epsilon.parse, amounts)
    query = f"""SELECT opened, base, upper FROM charges INDEXED BY open_charges
        WHERE {_MINE} AND closed IS NULL"""
    running = {at: (Epsilon.parse(a), Epsilon.parse(b)) for at, a, b in db.execute(query, key)}
    return Tally(clock, since, floor, plain=plain, peak=peak, running=running), list_price


def paying(db: Db, dataset: str, analyst: str) -> list[Account]:
    """The accounts that a caller's query is charged to: the dataset's, then any allowance."""
    return [Account(db, dataset, payer) for payer in dict.fromkeys((OWNER, analyst))]


def budget(db: Db, dataset: str, analyst: str) -> analyzer_pb2.Budget:
    """The budget as one caller sees it: the dataset's for the owner, or else their allowance.

    What remains of an allowance is never shown as more than remains of the dataset's budget.
    """
    accounts = paying(db, dataset, analyst)
    own, left = accounts[-1], min(account.left for account in accounts)
    spent, as_epsilon = own.tally.spent, own.unit.as_epsilon
    list_price = own.plain_sum()
    message = analyzer_pb2.Budget(
        total=float(own.total),
        spent=as_epsilon(spent),
        remaining=float(left),
        plain_sum=as_epsilon(list_price),
    )
    if own.unit.delta:
        message.delta = own.unit.delta
        message.rho_total, message.rho_spent = float(own.limit), float(spent)
        # Converting ρ to ε is inexact, so keep the figures consistent with each other.
        if spent <= own.limit:
            message.spent = min(message.spent, message.total)
        if list_price == spent:
            message.plain_sum = message.spent
        reachable = message.total if left == own.limit.less(spent) else as_epsilon(spent + left)
        message.remaining = max(reachable - message.spent, 0)
    return message
