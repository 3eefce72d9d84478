"""Check that a ledger is whole, and work out every balance again from its entries."""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from google.protobuf.message import DecodeError

from analyzer_service.ledger import datasets, entries
from analyzer_service.ledger.accounts import OWNER, Account
from analyzer_service.ledger.entries import State
from analyzer_service.ledger.regions.losses import Losses
from analyzer_service.ledger.storage.faults import damaged, explained
from analyzer_service.ledger.storage.store import Db, connect, migrate
from analyzer_service.ledger.tally import Tally
from apexdp._services.epsilon import Epsilon


def verify(path: Path, *, answers: bool, regions: bool = False) -> int:
    """The number of entries, if all is well.

    With `regions`, every search is run again. With `answers`, every stored answer is read too, and
    a ledger of an earlier format is first migrated: so pass a copy. Otherwise nothing is written,
    and only what every format has is read.
    """
    with closing(connect(path)) as db:
        try:
            db.execute("BEGIN")
            fault = next(_faults(db, regions), None)
            count: int = db.execute("SELECT count(*) FROM entries").fetchone()[0]
            db.execute("COMMIT")
            if answers and not fault:
                migrate(db)
                fault = next(_wrong_answers(db), None)
        except (
            sqlite3.Error,
            ValueError,
            TypeError,
            LookupError,
            DecodeError,
            zlib.error,
        ) as error:
            raise explained(error, f"The ledger {path}") from None
    if fault:
        raise damaged(fault, f"The ledger {path}")
    return count


def _faults(db: Db, regions: bool) -> Iterator[str]:
    yield from (line for (line,) in db.execute("PRAGMA integrity_check(1)") if line != "ok")
    yield from ("a row refers to a missing one" for _ in db.execute("PRAGMA foreign_key_check"))
    for dataset in datasets.visible(db, OWNER):
        query = "SELECT delta, regions FROM datasets WHERE key = ?"
        counted = repr(dataset.description.delta), dataset.description.regions
        if db.execute(query, [dataset.key]).fetchone() != counted:
            yield f"{dataset.key} is not counted as its description says"
    yield from _wrong_entries(db)
    payers = """SELECT key, '' FROM datasets UNION SELECT dataset, analyst FROM allowances"""
    for _, payer in db.execute(
        f"SELECT dataset, payer FROM charges EXCEPT SELECT * FROM ({payers})"
    ):
        yield f"{payer} has entries and no allowance"
    for dataset, payer in db.execute(payers):
        if _replayed(db, dataset, payer, regions=regions) != Account(db, dataset, payer).tally:
            yield f"what {payer or 'everyone'} spent on {dataset} does not follow from the entries"


def _wrong_entries(db: Db) -> Iterator[str]:
    rows = db.execute(
        """SELECT id, state, e.upper, e.charge, own.charge, theirs.charge, own.closed
        FROM entries AS e
        LEFT JOIN charges AS own ON (own.entry, own.payer, own.dataset) = (id, '', e.dataset)
        LEFT JOIN charges AS theirs
            ON (theirs.entry, theirs.payer, theirs.dataset) = (id, analyst, e.dataset)"""
    )
    for number, state, upper, charge, own, theirs, closed in rows:
        free = State(state) in (State.DENIED, State.RELEASED)
        loss = Epsilon.parse(charge)
        if loss > Epsilon.parse(upper) or (
            state != State.SETTLED and charge != ("0" if free else upper)
        ):
            yield f"the charge of entry {number} does not fit its state"
        if state != State.DENIED and (
            own != charge
            or Epsilon.parse(theirs) < loss
            or (state == State.RESERVED) == bool(closed)
        ):
            yield f"entry {number} is not in the accounts"


def _replayed(db: Db, dataset: str, payer: str, regions: bool) -> Tally | None:
    """The account, from its charges in the order in which they opened and closed."""
    tally, losses, where = Tally(), Losses(), "WHERE dataset = :dataset AND payer = :payer"
    events = db.execute(
        f"""SELECT opened, opened, entry, region, base, upper, charge FROM charges {where}
        UNION ALL SELECT closed, opened, entry, region, base, upper, charge FROM charges {where}
        AND closed > opened ORDER BY 1""",
        {"dataset": dataset, "payer": payer},
    )
    for now, opened, entry, region, *amounts in events:
        base, upper, charge = map(Epsilon.parse, amounts)
        searched = regions and region is not None
        if entry is None:
            tally.update()
            losses = Losses()
        elif now == opened:
            checked = searched or (upper and region is None)
            if checked and base < tally.base(losses.most_in(region) if searched else None):
                return None
            tally.open(base, upper)
            if searched:
                losses.change(region, Epsilon(), upper)
        else:
            tally.close(opened, charge)
            if searched and opened > tally.since:
                losses.change(region, upper, charge)
        if tally.clock != now:
            return None
    return tally


def _wrong_answers(db: Db) -> Iterator[str]:
    for (packed,) in db.execute(
        """SELECT outcome FROM levels UNION ALL SELECT request FROM purchases WHERE plan NOTNULL
        UNION ALL SELECT plan FROM purchases WHERE plan NOTNULL"""
    ):
        zlib.decompress(packed)  # which has a checksum
    for dataset in datasets.visible(db, OWNER):
        for entry in entries.history(db, dataset.key, OWNER):
            answer, answered = entry.message.answer, entry.message.HasField("answer")
            paid = answer.rho if answer.delta else answer.epsilon
            if answered != (entry.state == State.SETTLED) or paid < float(entry.charge) * answered:
                yield f"the answer of entry {entry.number} does not fit its charge"
