"""A dataset's budget, and each analyst's allowance inside it. A charge goes to both."""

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

OWNER = ""  # in place of an analyst's key. The owner's account is the dataset's.

_MINE = "dataset = ? AND payer = ?"
_LISTED = "coalesce(listed, upper)"


class Bill(NamedTuple):
    """What an entry costs, in the dataset's currency."""

    loss: Epsilon  # for the dataset
    extra: Epsilon  # what an analyst pays besides, for noise that another bought
    region: bytes
    listed: Epsilon | None = None  # its worst case with no savings, if that differs

    def to(self, payer: str) -> Epsilon:
        return self.loss if payer == OWNER else self.loss + self.extra


@dataclass
class _Seen:
    """How far an account's regions have been read into memory."""

    since: int
    through: int
    oldest_open: int
    losses: Losses = field(default_factory=Losses)
    known: dict[bytes, Epsilon] = field(default_factory=dict)  # bounds, until the next change


class Account:
    """It is read when made, so it lasts for one use of the ledger."""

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
        self.tally, self.listed = _stored_tally(db, dataset, payer)

    @property
    def left(self) -> Epsilon:
        return Epsilon() if self.revoked else self.limit.less(self.tally.spent)

    def base(self, region: bytes) -> Epsilon:
        """The most that any row of a region has lost, or a bound on that."""
        return self.tally.base(self._most_in(region) if self._regions else None)

    def fits(self, bill: Bill) -> bool:
        due = bill.to(self.payer)
        return not self.revoked and (due <= self.left or self.base(bill.region) + due <= self.limit)

    def open(self, entry: int, bill: Bill) -> None:
        due = bill.to(self.payer)
        base = self.base(bill.region) if due else Epsilon()
        self._db.execute(
            """INSERT INTO charges (dataset, payer, opened, entry, region, base, upper, charge,
            listed) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)""",
            (
                *(*self._key, self.tally.open(base, due), entry),
                bill.region if due and self._regions else None,
                *map(str, (base, due, due, due if bill.listed is None else bill.listed)),
            ),
        )
        self._save()

    def close(self, entry: int, refund: Epsilon | None, listed: Epsilon | None) -> None:
        """Close an entry. A refund of None gives everything back.

        `listed` is its price with no savings. None means its worst case.
        """
        opened, upper, most_listed = self._db.execute(
            f"SELECT opened, upper, {_LISTED} FROM charges WHERE entry = ? AND payer = ?",
            [entry, self.payer],
        ).fetchone()
        charge = Epsilon() if refund is None else Epsilon.parse(upper) - refund
        closed = self.tally.close(opened, charge)
        self._db.execute(
            "UPDATE charges SET closed = ?, charge = ?, spent = ? WHERE entry = ? AND payer = ?",
            [closed, str(charge), str(self.tally.spent), entry, self.payer],
        )
        self.listed += Epsilon.parse(most_listed) if listed is None else listed
        self._save()

    def update(self) -> None:
        """Count what was spent against every region, as when the rows may have moved."""
        now = self.tally.update()
        self._db.execute(
            """INSERT INTO charges (dataset, payer, opened, closed, base, upper, charge)
            VALUES (?, ?, ?, ?, '0', '0', '0')""",
            (*self._key, now, now),
        )
        self._save()

    def plain_sum(self) -> Epsilon:
        """What would have been spent and reserved with no savings. It can be below `spent`."""
        query = f"""SELECT {_LISTED} FROM charges INDEXED BY open_charges
            WHERE {_MINE} AND closed IS NULL"""
        return sum((Epsilon.parse(x) for (x,) in self._db.execute(query, self._key)), self.listed)

    def rise_for(self, amount: Epsilon) -> float:
        """How far the spent ε would rise, if every row lost so much more in the currency."""
        as_epsilon, spent = self.unit.as_epsilon, self.tally.spent
        return as_epsilon(spent + amount) - as_epsilon(spent) if self.unit.delta else float(amount)

    def amount_for(self, rise: Epsilon, after: Epsilon | None = None) -> Epsilon:
        """The inverse of `rise_for`. `after` is a further loss that may have come first."""
        unit, spent = self.unit, self.tally.spent + (after or Epsilon())
        if not (unit.delta and rise):
            return rise
        return unit.from_epsilon(Epsilon.cost(Fraction(unit.as_epsilon(spent))) + rise).less(spent)

    def require_covered(self) -> None:
        if self.limit < self.tally.committed:
            raise InvalidInput(
                f"ε = {self.unit.as_epsilon(self.tally.committed):.12g} has been spent already, "
                f"and cannot be taken back. Set the budget to at least that, not {self.total}."
            )

    def _save(self) -> None:
        tally = self.tally
        amounts = map(str, (tally.floor, tally.plain, tally.peak, self.listed))
        row = (*self._key, tally.clock, tally.since, *amounts)
        self._db.execute("INSERT OR REPLACE INTO tallies VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)

    def _most_in(self, region: bytes) -> Epsilon:
        seen, tally = self._db.memory.get(self._key), self.tally
        if not isinstance(seen, _Seen) or seen.since != tally.since:
            seen = self._db.memory[self._key] = _Seen(tally.since, tally.since, tally.since)
        if seen.through != tally.clock:
            self._catch_up(seen)
        if region not in seen.known:
            seen.known = {region: seen.losses.most_in(region)}
        return seen.known[region]

    def _catch_up(self, seen: _Seen) -> None:
        """In the order in which it all happened, as verification replays it."""
        changes = self._db.execute(
            f"""SELECT opened, region, '0', upper FROM charges
            WHERE {_MINE} AND opened > ? AND region IS NOT NULL
            UNION ALL SELECT closed, region, upper, charge FROM charges
            WHERE {_MINE} AND opened >= ? AND closed > ? AND region IS NOT NULL AND charge != upper
            ORDER BY 1""",
            (*self._key, seen.through, *self._key, seen.oldest_open, seen.through),
        )
        for _, region, before, after in changes:
            seen.losses.change(region, Epsilon.parse(before), Epsilon.parse(after))
        seen.through, seen.known = self.tally.clock, {}
        seen.oldest_open = max(min(self.tally.running, default=seen.through), seen.since)


def _stored_tally(db: Db, dataset: str, payer: str) -> tuple[Tally, Epsilon]:
    """An account's tally, and what it would have spent with no savings."""
    key = (dataset, payer)
    query = f"SELECT clock, since, floor, plain, peak, listed FROM tallies WHERE {_MINE}"
    clock, since, *amounts = db.execute(query, key).fetchone() or (0, 0, *"0000")
    floor, plain, peak, listed = map(Epsilon.parse, amounts)
    query = f"""SELECT opened, base, upper FROM charges INDEXED BY open_charges
        WHERE {_MINE} AND closed IS NULL"""
    running = {at: (Epsilon.parse(a), Epsilon.parse(b)) for at, a, b in db.execute(query, key)}
    return Tally(clock, since, floor, plain=plain, peak=peak, running=running), listed


def paying(db: Db, dataset: str, analyst: str) -> list[Account]:
    """The dataset's account, and last the caller's."""
    return [Account(db, dataset, payer) for payer in dict.fromkeys((OWNER, analyst))]


def budget(db: Db, dataset: str, analyst: str) -> analyzer_pb2.Budget:
    """The budget as one caller sees it."""
    accounts = paying(db, dataset, analyst)
    own, left = accounts[-1], min(account.left for account in accounts)
    spent, as_epsilon = own.tally.spent, own.unit.as_epsilon
    listed = own.plain_sum()
    message = analyzer_pb2.Budget(
        total=float(own.total),
        spent=as_epsilon(spent),
        remaining=float(left),
        plain_sum=as_epsilon(listed),
    )
    if own.unit.delta:
        message.delta = own.unit.delta
        message.rho_total, message.rho_spent = float(own.limit), float(spent)
        if spent <= own.limit:
            message.spent = min(message.spent, message.total)
        if listed == spent:
            message.plain_sum = message.spent
        reachable = message.total if left == own.limit.less(spent) else as_epsilon(spent + left)
        message.remaining = max(reachable - message.spent, 0)
    return message
