"""The state machine of one request.

denied     no mechanism fitted                         counts as 0
reserved   a mechanism was chosen                      ε_u, and becomes one of:
  settled    its answer is stored                      its real ε
  released   it is certain that no row was read        0
  forfeited  anything else                             ε_u
declared   the owner stated a loss after a restore     as stated
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from enum import StrEnum, auto
from typing import Any

from analyzer_service import notes
from analyzer_service.ledger import accounts
from analyzer_service.ledger.accounts import OWNER, Bill
from analyzer_service.ledger.currency import Currency
from analyzer_service.ledger.store import Db
from apexdp._epsilon import Epsilon
from apexdp.v1 import analyzer_pb2

# Denials are free, so they must not be a cheap way to fill the disk.
_DENIED_TEXT = 10_000

_SELECT = """
    SELECT id, e.dataset, analyst, request_id, fingerprint, asked_at, state, mechanism,
        coalesce(c.upper, e.upper), coalesce(c.charge, e.charge), query, answer,
        coalesce((SELECT name FROM analysts WHERE key = analyst), ''), c.spent,
        (SELECT delta FROM datasets WHERE key = e.dataset)
    FROM entries AS e LEFT JOIN charges AS c ON c.entry = id AND c.payer = :analyst
"""


class State(StrEnum):
    DENIED = auto()
    RESERVED = auto()
    SETTLED = auto()
    RELEASED = auto()
    FORFEITED = auto()
    DECLARED = auto()


@dataclass(frozen=True)
class Request:
    analyst: str
    id: str
    fingerprint: bytes  # of all that was asked
    text: str


@dataclass(frozen=True)
class Entry:
    """Its losses are as they count for the caller who looked it up."""

    number: int
    dataset: str
    analyst: str
    fingerprint: bytes
    state: State
    upper: Epsilon
    charge: Epsilon
    message: analyzer_pb2.HistoryEntry


def _entry(row: tuple[Any, ...]) -> Entry:
    number, dataset, analyst, request_id, fingerprint, asked_at, state, mechanism = row[:8]
    upper, charge = map(Epsilon.parse, row[8:10])
    query, answer, name, spent, delta = row[10:]
    shown = Currency(float(delta)).shown
    message = analyzer_pb2.HistoryEntry(
        request_id=request_id,
        query=zlib.decompress(query).decode(),
        state=analyzer_pb2.EntryState.Value(f"ENTRY_STATE_{state.upper()}"),
        mechanism=mechanism,
        epsilon=shown(charge),
        epsilon_upper=shown(upper),
        answer=answer and analyzer_pb2.Answer.FromString(zlib.decompress(answer)),
        analyst=name,
        spent=spent and shown(Epsilon.parse(spent)),
    )
    if answer and not message.answer.notes:  # release 0.1.0 stored none
        message.answer.notes.extend(notes.about_noise([message.answer.basis]))
    message.asked_at.FromDatetime(datetime.fromisoformat(asked_at))
    return Entry(number, dataset, analyst, fingerprint, State(state), upper, charge, message)


def earlier(db: Db, request: Request) -> Entry | None:
    """The entry that already holds this request's id."""
    row = db.execute(
        f"{_SELECT} WHERE analyst = :analyst AND request_id = :id AND state != 'released'",
        {"analyst": request.analyst, "id": request.id},
    ).fetchone()
    return _entry(row) if row else None


def history(db: Db, dataset: str, analyst: str, after: int = 0) -> Iterator[Entry]:
    """One analyst's entries, or for the owner everyone's."""
    whose = "" if analyst == OWNER else "AND analyst = :analyst"
    query = f"{_SELECT} WHERE e.dataset = :dataset {whose} AND id > :after ORDER BY id"
    return map(_entry, db.execute(query, {"dataset": dataset, "analyst": analyst, "after": after}))


def last_number(db: Db) -> int:
    row = db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'entries'").fetchone()
    return row[0] if row else 0


def deny(db: Db, dataset: str, request: Request, mechanism: str, needed: Epsilon) -> None:
    if len(request.text) > _DENIED_TEXT:
        request = replace(request, text=request.text[:_DENIED_TEXT] + "…")
    _insert(db, dataset, request, State.DENIED, mechanism, needed, 0)


def reserve(
    db: Db, dataset: str, request: Request, mechanism: str, bill: Bill, *, after: int = 0
) -> int:
    """Returns the entry's number, which is above `after`. The caller has checked that it fits."""
    number = _insert(db, dataset, request, State.RESERVED, mechanism, bill.loss, after)
    for account in accounts.paying(db, dataset, request.analyst):
        account.open(number, bill)
    return number


def _insert(
    db: Db, dataset: str, request: Request, state: State, mechanism: str, upper: Epsilon, after: int
) -> int:
    number = max(last_number(db), after) + 1
    charge = Epsilon() if state == State.DENIED else upper
    who = (number, dataset, request.analyst, request.id, request.fingerprint)
    what = (
        state.value,
        mechanism,
        str(upper),
        str(charge),
        zlib.compress(request.text.encode(), 1),
    )
    db.execute(
        """INSERT INTO entries (id, dataset, analyst, request_id, fingerprint, asked_at, state,
        mechanism, upper, charge, query) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)""",
        (*who, datetime.now(UTC).isoformat(), *what),
    )
    return number


def settle(
    db: Db, number: int, charge: Epsilon, answer: analyzer_pb2.Answer, listed: Epsilon
) -> None:
    """`listed` is what it would have cost with no savings."""
    stored = zlib.compress(answer.SerializeToString(), 1)
    _close(db, number, State.SETTLED, charge, stored, listed)


def release(db: Db, number: int) -> None:
    _close(db, number, State.RELEASED, Epsilon(), None, Epsilon())


def forfeit(db: Db, number: int, state: State = State.FORFEITED) -> None:
    _close(db, number, state, None, None, None)


def forfeit_all(db: Db) -> int:
    """At start-up nothing is running, and nothing is known of what was. Returns how many."""
    running = db.execute("SELECT id FROM entries WHERE state = 'reserved'").fetchall()
    for (number,) in running:
        forfeit(db, number)
    return len(running)


def _close(
    db: Db,
    number: int,
    state: State,
    charge: Epsilon | None,
    answer: bytes | None,
    listed: Epsilon | None,
) -> None:
    """None, for a loss, means its worst case."""
    ((dataset, analyst, reserved),) = db.execute(
        "SELECT dataset, analyst, upper FROM entries WHERE id = ? AND state = 'reserved'", [number]
    )
    upper = Epsilon.parse(reserved)
    charge = upper if charge is None else charge
    if charge > upper:
        raise ValueError("A charge is above its reservation.")
    db.execute(
        "UPDATE entries SET state = ?, charge = ?, answer = ? WHERE id = ?",
        [state.value, str(charge), answer, number],
    )
    refund = None if state == State.RELEASED else upper - charge
    for account in accounts.paying(db, dataset, analyst):
        account.close(number, refund, listed)
