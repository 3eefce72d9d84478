"""The ledger's entries. Each request has one, which moves through these states:

State        Means                                     Counts as
denied       no plan fitted the budget                 0
reserved     a plan was chosen, and is running         its worst case. It then becomes one of:
  settled      its answer is stored                    its real loss
  released     it is certain that no row was read      0
  forfeited    it failed in any other way              its worst case
declared     a restored backup lacked this loss        what the run log or the owner says
"""

import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from enum import StrEnum, auto
from functools import cached_property
from typing import Any

from analyzer_service.ledger import accounts
from analyzer_service.ledger.accounts import OWNER, Bill
from analyzer_service.ledger.loss_units import LossUnit
from analyzer_service.ledger.regions.boxes import EVERYWHERE
from analyzer_service.ledger.storage import pieces
from analyzer_service.ledger.storage.packed_answers import Packed, pack, unpack
from analyzer_service.ledger.storage.store import Db
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import analyzer_pb2

# Denials are free, so they must not be a cheap way to fill the disk.
_DENIED_TEXT = 10_000

_SELECT = """
    SELECT id, e.dataset, analyst, request_id, fingerprint, asked_at, state, mechanism,
        coalesce(c.upper, e.upper), coalesce(c.charge, e.charge), query, answer,
        long_query, long_bins, coalesce((SELECT name FROM analysts WHERE key = analyst), ''),
        c.spent, (SELECT delta FROM datasets WHERE key = e.dataset)
    FROM entries AS e LEFT JOIN charges AS c ON c.entry = id AND c.payer = :analyst
"""


class State(StrEnum):
    """The state of an entry, as the module describes."""

    DENIED = auto()
    RESERVED = auto()
    SETTLED = auto()
    RELEASED = auto()
    FORFEITED = auto()
    DECLARED = auto()


@dataclass(frozen=True)
class Request:
    """One call of Ask. Its id is unique for its analyst, so that a retry is recognised."""

    analyst: str
    id: str
    fingerprint: bytes  # a hash of all that was asked
    text: str


@dataclass(frozen=True)
class Entry:
    """An entry as read from the ledger. Its losses are those of the caller who looked it up."""

    number: int
    dataset: str
    analyst: str
    fingerprint: bytes
    state: State
    upper: Epsilon
    charge: Epsilon
    summary: analyzer_pb2.HistoryEntry  # without the answer
    answer: Packed | None

    @property
    def size(self) -> int:
        """About the size of `message`, in bytes."""
        return self.summary.ByteSize() + (self.answer.size if self.answer else 0)

    @cached_property
    def message(self) -> analyzer_pb2.HistoryEntry:
        """The whole entry. A large answer is slow to unpack, so unlock the ledger first."""
        message = analyzer_pb2.HistoryEntry(answer=unpack(self.answer) if self.answer else None)
        message.MergeFrom(self.summary)
        return message


def _entry(db: Db, row: tuple[Any, ...]) -> Entry:
    number, dataset, analyst, request_id, fingerprint, asked_at, state, mechanism = row[:8]
    upper, charge = map(Epsilon.parse, row[8:10])
    query, answer, long_query, long_bins, name, spent, delta = row[10:]
    text = pieces.read(db, long_query)[0] if long_query else zlib.decompress(query)
    as_epsilon = LossUnit(float(delta)).as_epsilon
    summary = analyzer_pb2.HistoryEntry(
        request_id=request_id,
        query=text.decode(),
        state=analyzer_pb2.EntryState.Value(f"ENTRY_STATE_{state.upper()}"),
        mechanism=mechanism,
        epsilon=as_epsilon(charge),
        epsilon_upper=as_epsilon(upper),
        analyst=name,
        spent=spent and as_epsilon(Epsilon.parse(spent)),
    )
    summary.asked_at.FromDatetime(datetime.fromisoformat(asked_at))
    parts = pieces.read(db, long_bins) if long_bins else ()
    packed = None if answer is None else Packed(zlib.decompress(answer), parts)
    return Entry(
        number,
        dataset,
        analyst,
        fingerprint=fingerprint,
        state=State(state),
        upper=upper,
        charge=charge,
        summary=summary,
        answer=packed,
    )


def earlier(db: Db, request: Request) -> Entry | None:
    """The entry that already holds this request's id."""
    row = db.execute(
        f"{_SELECT} WHERE analyst = :analyst AND request_id = :id AND state != 'released'",
        {"analyst": request.analyst, "id": request.id},
    ).fetchone()
    return _entry(db, row) if row else None


def history(db: Db, dataset: str, analyst: str, after: int = 0) -> Iterator[Entry]:
    """One analyst's entries, or for the owner everyone's."""
    whose = "" if analyst == OWNER else "AND analyst = :analyst"
    query = f"{_SELECT} WHERE e.dataset = :dataset {whose} AND id > :after ORDER BY id"
    rows = db.execute(query, {"dataset": dataset, "analyst": analyst, "after": after})
    return (_entry(db, row) for row in rows)


def last_number(db: Db) -> int:
    """The highest number that an entry has had, or 0."""
    row = db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'entries'").fetchone()
    return row[0] if row else 0


def skip_to(db: Db, number: int) -> None:
    """Give later entries numbers above this one."""
    number = max(number, last_number(db))
    db.execute("DELETE FROM sqlite_sequence WHERE name = 'entries'")
    db.execute("INSERT INTO sqlite_sequence VALUES ('entries', ?)", [number])


def asked_at(db: Db, number: int) -> str | None:
    """When an entry was made, to the microsecond. With its number, this identifies it."""
    row = db.execute("SELECT asked_at FROM entries WHERE id = ?", [number]).fetchone()
    return row[0] if row else None


def declare(db: Db, dataset: str, analyst: str, loss: Epsilon) -> None:
    """Charge every row for what a restored backup lacked, whether it fits or not."""
    if loss:
        request = Request(
            analyst, id=os.urandom(12).hex(), fingerprint=b"", text="-- spent since the backup"
        )
        number = reserve(db, dataset, request, mechanism="", bill=Bill(loss, Epsilon(), EVERYWHERE))
        forfeit(db, number, State.DECLARED)


def deny(db: Db, dataset: str, request: Request, mechanism: str, needed: Epsilon) -> None:
    """Record a request that did not fit. `needed` is what its cheapest plan would cost."""
    if len(request.text) > _DENIED_TEXT:
        request = replace(request, text=request.text[:_DENIED_TEXT] + "…")
    _insert(db, dataset, request, state=State.DENIED, mechanism=mechanism, upper=needed)


def reserve(db: Db, dataset: str, request: Request, mechanism: str, bill: Bill) -> int:
    """Add a reserved entry to the accounts, whether it fits or not, and return its number.

    Queries go through `reservations.reserve`, which checks first.
    """
    number = _insert(
        db, dataset, request, state=State.RESERVED, mechanism=mechanism, upper=bill.loss
    )
    for account in accounts.paying(db, dataset, request.analyst):
        account.open(number, bill)
    return number


def _insert(
    db: Db, dataset: str, request: Request, state: State, mechanism: str, upper: Epsilon
) -> int:
    number = last_number(db) + 1
    charge = Epsilon() if state == State.DENIED else upper
    who = (number, dataset, request.analyst, request.id, request.fingerprint)
    text = request.text.encode()
    long_query = pieces.store(db, dataset, [text]) if len(text) > pieces.LONG else None
    query = zlib.compress(b"" if long_query else text, 1)
    what = (state.value, mechanism, str(upper), str(charge), query, long_query)
    db.execute(
        """INSERT INTO entries (id, dataset, analyst, request_id, fingerprint, asked_at, state,
        mechanism, upper, charge, query, long_query) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)""",
        (*who, datetime.now(UTC).isoformat(), *what),
    )
    return number


def settle(
    db: Db, number: int, charge: Epsilon, answer: analyzer_pb2.Answer | Packed, list_price: Epsilon
) -> None:
    """Charge for an answer, and store it. Pack a large one before locking the ledger.

    `list_price` is what it would have cost with no savings.
    """
    _close(db, number, state=State.SETTLED, charge=charge, list_price=list_price)
    head, parts = answer if isinstance(answer, Packed) else pack(answer)
    ((dataset,),) = db.execute("SELECT dataset FROM entries WHERE id = ?", [number])
    db.execute(
        "UPDATE entries SET answer = ?, long_bins = ? WHERE id = ?",
        [zlib.compress(head, 1), pieces.store(db, dataset, parts) if parts else None, number],
    )


def release(db: Db, number: int) -> None:
    """Close a reserved entry with no charge. It must be certain that no row was read."""
    _close(db, number, state=State.RELEASED, charge=Epsilon(), list_price=Epsilon())


def forfeit(db: Db, number: int, state: State = State.FORFEITED) -> None:
    """Close a reserved entry, and charge its worst case."""
    _close(db, number, state, charge=None, list_price=None)


def forfeit_all(db: Db) -> int:
    """Forfeit every reserved entry, and return how many. After a crash, any may have read rows."""
    running = db.execute("SELECT id FROM entries WHERE state = 'reserved'").fetchall()
    for (number,) in running:
        forfeit(db, number)
    return len(running)


def _close(
    db: Db, number: int, state: State, charge: Epsilon | None, list_price: Epsilon | None
) -> None:
    """Close a reserved entry in every account. A loss of None means its worst case."""
    ((dataset, analyst, reserved),) = db.execute(
        "SELECT dataset, analyst, upper FROM entries WHERE id = ? AND state = 'reserved'", [number]
    )
    upper = Epsilon.parse(reserved)
    charge = upper if charge is None else charge
    if charge > upper:
        raise ValueError("A charge is above its reservation.")
    db.execute(
        "UPDATE entries SET state = ?, charge = ? WHERE id = ?", [state.value, str(charge), number]
    )
    refund = None if state == State.RELEASED else upper - charge
    for account in accounts.paying(db, dataset, analyst):
        account.close(number, refund, list_price)
