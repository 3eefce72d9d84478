"""Check that a ledger is whole, and work out every balance again from its entries."""

import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from google.protobuf.message import DecodeError

from analyzer_service.ledger import datasets, entries
from analyzer_service.ledger.accounts import OWNER
from analyzer_service.ledger.entries import State
from analyzer_service.ledger.store import RESTORE, Db, connect
from apexdp._epsilon import Epsilon
from apexdp._errors import LedgerFault


def verify(path: Path, *, answers: bool) -> int:
    """The number of entries, if all is well. With `answers`, every stored answer is read too."""
    with closing(connect(path)) as db:
        try:
            db.execute("BEGIN")
            fault = next(_faults(db), None) or (next(_wrong_answers(db), None) if answers else None)
            count: int = db.execute("SELECT count(*) FROM entries").fetchone()[0]
        except (sqlite3.Error, ValueError, TypeError, DecodeError, zlib.error) as error:
            fault = str(error)
    if fault:
        raise LedgerFault(f"The ledger {path} is damaged ({fault}). {RESTORE}")
    return count


def _faults(db: Db) -> Iterator[str]:
    yield from (line for (line,) in db.execute("PRAGMA integrity_check(1)") if line != "ok")
    yield from ("a row refers to a missing one" for _ in db.execute("PRAGMA foreign_key_check"))
    datasets.visible(db, OWNER)
    sums: dict[tuple[str, str], Epsilon] = defaultdict(Epsilon)
    rows = db.execute("SELECT id, dataset, analyst, state, upper, charge FROM entries")
    for number, dataset, analyst, state, *losses in rows:
        upper, charge = map(Epsilon.parse, losses)
        free = State(state) in (State.DENIED, State.RELEASED)
        if charge > upper or (state != State.SETTLED and charge != (Epsilon() if free else upper)):
            yield f"the charge of entry {number} does not fit its state"
        for payer in {OWNER, analyst}:
            sums[dataset, payer] += charge
    stated = db.execute(
        """SELECT key, '', spent FROM datasets
        UNION ALL SELECT dataset, analyst, spent FROM allowances"""
    )
    for dataset, payer, spent in stated:
        if Epsilon.parse(spent) != sums.pop((dataset, payer), Epsilon()):
            yield f"what {payer or 'everyone'} spent on {dataset} is not the sum of the entries"
    yield from (f"{payer} has entries and no allowance" for _, payer in sums)


def _wrong_answers(db: Db) -> Iterator[str]:
    for dataset in datasets.visible(db, OWNER):
        for entry in entries.history(db, dataset.key, OWNER):
            answered = entry.message.HasField("answer")
            if answered != (entry.state == State.SETTLED) or (
                answered and entry.message.answer.epsilon != entry.message.epsilon
            ):
                yield f"the answer of entry {entry.number} does not fit its charge"
