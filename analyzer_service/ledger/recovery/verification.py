"""Verifying a ledger: checking its file, and recomputing every balance from its entries."""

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
    """Check a ledger and return its number of entries. Raises `LedgerFault` if it is damaged.

    With `regions`, the search for each entry's base is repeated, instead of trusting the stored
    result. With `answers`, every stored answer is read too. That first migrates a ledger of an
    earlier format, so pass a copy. Without `answers` nothing is written, and only the tables and
    columns that every format has are read.
    """
    with closing(connect(path)) as db:
        try:
            db.execute("BEGIN")
            problem = next(_problems(db, regions), None)
            count: int = db.execute("SELECT count(*) FROM entries").fetchone()[0]
            db.execute("COMMIT")
            if answers and not problem:
                migrate(db)
                problem = next(_wrong_answers(db), None)
        except (
            sqlite3.Error,
            ValueError,
            TypeError,
            LookupError,
            DecodeError,
            zlib.error,
        ) as error:
            raise explained(error, f"The ledger {path}") from None
    if problem:
        raise damaged(problem, f"The ledger {path}")
    return count


def _problems(db: Db, regions: bool) -> Iterator[str]:
    """A description of each inconsistency in the file, the entries or the accounts."""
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
    """A description of each entry whose charge disagrees with its state or with the accounts."""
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
    """An account's tally, rebuilt by opening and closing its charges in their original order.

    Returns None if a stored base is too low, or if the clock shows that an event is missing.
    """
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
        if entry is None:  # this row marks an update of the dataset, or a restore
            tally.charge_everywhere()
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
    """A description of each answer that disagrees with its entry. Unreadable answers raise."""
    for (packed,) in db.execute(
        """SELECT outcome FROM levels UNION ALL SELECT request FROM purchases WHERE plan NOTNULL
        UNION ALL SELECT plan FROM purchases WHERE plan NOTNULL"""
    ):
        zlib.decompress(packed)  # this verifies zlib's checksum
    for dataset in datasets.visible(db, OWNER):
        for entry in entries.history(db, dataset.key, OWNER):
            answer, answered = entry.message.answer, entry.message.HasField("answer")
            paid = answer.rho if answer.delta else answer.epsilon
            if answered != (entry.state == State.SETTLED) or paid < float(entry.charge) * answered:
                yield f"the answer of entry {entry.number} does not fit its charge"
