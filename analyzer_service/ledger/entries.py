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
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum, auto
from typing import Any

from analyzer_service.ledger import accounts
from analyzer_service.ledger.accounts import OWNER
from analyzer_service.ledger.store import Db
from apexdp._epsilon import Epsilon
from apexdp.v1 import analyzer_pb2

# Denials are free, so they must not be a cheap way to fill the disk.
_DENIED_TEXT = 10_000

_SELECT = """
    SELECT id, dataset, analyst, request_id, fingerprint, asked_at, state, mechanism, upper,
        charge, query, answer, coalesce((SELECT name FROM analysts WHERE key = analyst), '')
    FROM entries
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
    query, answer, name = row[10:]
    message = analyzer_pb2.HistoryEntry(
        request_id=request_id,
        query=zlib.decompress(query).decode(),
        state=analyzer_pb2.EntryState.Value(f"ENTRY_STATE_{state.upper()}"),
        mechanism=mechanism,
        epsilon=float(charge),
        epsilon_upper=float(upper),
        answer=answer and analyzer_pb2.Answer.FromString(zlib.decompress(answer)),
        analyst=name,
    )
    message.asked_at.FromDatetime(datetime.fromisoformat(asked_at))
    return Entry(number, dataset, analyst, fingerprint, State(state), upper, charge, message)


def earlier(db: Db, request: Request) -> Entry | None:
    """The entry that already holds this request's id."""
    row = db.execute(
        f"{_SELECT} WHERE analyst = ? AND request_id = ? AND state != 'released'",
        [request.analyst, request.id],
    ).fetchone()
    return _entry(row) if row else None


def history(db: Db, dataset: str, analyst: str, after: int = 0) -> Iterator[Entry]:
    """One analyst's entries, or for the owner everyone's."""
    whose = "" if analyst == OWNER else "AND analyst = :analyst"
    query = f"{_SELECT} WHERE dataset = :dataset {whose} AND id > :after ORDER BY id"
    return map(_entry, db.execute(query, {"dataset": dataset, "analyst": analyst, "after": after}))


def last_number(db: Db) -> int:
    row = db.execute("SELECT seq FROM sqlite_sequence WHERE name = 'entries'").fetchone()
    return row[0] if row else 0


def record(
    db: Db,
    dataset: str,
    request: Request,
    state: State,
    mechanism: str,
    upper: Epsilon,
    *,
    after: int = 0,
) -> int:
    """Add a denied, reserved or declared entry, and return its number, which is above `after`."""
    charge, text = upper, request.text
    if state == State.DENIED:
        charge, text = Epsilon(), text if len(text) <= _DENIED_TEXT else text[:_DENIED_TEXT] + "…"
    number = max(last_number(db), after) + 1
    who = (number, dataset, request.analyst, request.id, request.fingerprint)
    what = (state.value, mechanism, str(upper), str(charge), zlib.compress(text.encode(), 1))
    db.execute(
        """INSERT INTO entries (id, dataset, analyst, request_id, fingerprint, asked_at, state,
        mechanism, upper, charge, query) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)""",
        (*who, datetime.now(UTC).isoformat(), *what),
    )
    accounts.recharge(db, dataset, request.analyst, Epsilon(), charge)
    return number


def settle(db: Db, number: int, charge: Epsilon, answer: analyzer_pb2.Answer) -> None:
    _close(db, number, State.SETTLED, charge, zlib.compress(answer.SerializeToString(), 1))


def release(db: Db, number: int) -> None:
    _close(db, number, State.RELEASED, Epsilon(), None)


def forfeit(db: Db, number: int) -> None:
    _close(db, number, State.FORFEITED, None, None)


def forfeit_all(db: Db) -> int:
    """At start-up nothing is running, and nothing is known of what was. Returns how many."""
    return db.execute("UPDATE entries SET state = 'forfeited' WHERE state = 'reserved'").rowcount


def _close(db: Db, number: int, state: State, charge: Epsilon | None, answer: bytes | None) -> None:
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
    accounts.recharge(db, dataset, analyst, upper, charge)
