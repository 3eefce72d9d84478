"""Noisy answers that have been paid for and can be reused, and who has paid for each.

A stored answer is the output of one mechanism on one list of bins. It has one or more runs: the
first, and each later one that tightened it. In the ledger's file, the tables `purchases`,
`levels` and `holdings` hold the stored answers, their runs and the analysts' payments.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from analyzer_service.ledger.storage.store import Db
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import data_pb2, plan_pb2, translator_pb2

KEY_BYTES = 16

_MOST_FOUND = 32
_MOST_READ = 2**22  # bytes of keys, after which no older answer is looked at


class StoredRun(NamedTuple):
    """One run of a stored answer, and the accuracy that it has."""

    id: int
    error: float
    confidence: float
    loss: Epsilon  # of this run and all the coarser ones before it


@dataclass(frozen=True, kw_only=True)
class StoredAnswer:
    """What is known about a stored answer, without its noisy numbers."""

    id: int
    mechanism: str
    packed_keys: bytes
    region: bytes
    runs: list[StoredRun]  # from the first to the finest
    paid: Epsilon  # by the analyst who looked it up
    family: bool  # its bins are all the ranges of a column

    @cached_property
    def keys(self) -> list[bytes]:
        """For each bin, the hash that identifies it."""
        packed = self.packed_keys
        return [packed[at : at + KEY_BYTES] for at in range(0, len(packed), KEY_BYTES)]


class MechanismRun(NamedTuple):
    """A measurement as the translator priced it, and the mechanism's plan for it."""

    request: translator_pb2.TranslateRequest
    plan: plan_pb2.Plan


class Tightening(NamedTuple):
    """A stored answer that is to be made more accurate, and the run that this starts from."""

    answer_id: int
    run_id: int


def _index_key(signature: bytes, key: bytes) -> int:
    return int.from_bytes(signature[:8], signed=True) ^ int.from_bytes(key[:8], signed=True)


def likely(db: Db, signature: bytes, keys: Sequence[bytes], analyst: str) -> list[StoredAnswer]:
    """The newest stored answers that have three of these bins, and so may have them all.

    `signature` identifies the table, and what was measured in each bin.
    """
    probes = [_index_key(signature, keys[at]) for at in (0, len(keys) // 2, -1)]
    rows = db.execute(
        """SELECT id, mechanism, keys, region, family,
            (SELECT paid FROM holdings WHERE holdings.purchase = id AND analyst = ?)
        FROM bought_bins AS a CROSS JOIN bought_bins AS b CROSS JOIN bought_bins AS c
            CROSS JOIN purchases
        WHERE a.key = ? AND b.key = ? AND c.key = ? AND signature = ?
            AND b.purchase = a.purchase AND c.purchase = a.purchase AND id = a.purchase
        ORDER BY a.purchase DESC LIMIT ?""",
        [analyst, *probes, signature, _MOST_FOUND],
    )
    found: list[StoredAnswer] = []
    for number, mechanism, packed_keys, region, family, paid in rows:
        found.append(
            StoredAnswer(
                id=number,
                mechanism=mechanism,
                packed_keys=packed_keys,
                region=region,
                runs=_runs(db, number),
                paid=Epsilon.parse(paid or "0"),
                family=bool(family),
            )
        )
        if sum(len(each.packed_keys) for each in found) > _MOST_READ:
            break
    rows.close()
    return found


def _runs(db: Db, answer: int) -> list[StoredRun]:
    query = "SELECT id, error, confidence, loss FROM levels WHERE purchase = ? ORDER BY id"
    return [
        StoredRun(id=number, error=error, confidence=confidence, loss=Epsilon.parse(loss))
        for number, error, confidence, loss in db.execute(query, [answer])
    ]


def response(db: Db, run_id: int) -> data_pb2.RunPlanResponse | None:
    """The noisy numbers of one run, or None if the dataset has been updated since."""
    row = db.execute("SELECT outcome FROM levels WHERE id = ?", [run_id]).fetchone()
    return data_pb2.RunPlanResponse.FromString(zlib.decompress(row[0])) if row else None


def last_run(db: Db, tightening: Tightening) -> MechanismRun | None:
    """The run that a tightening starts from. None if it cannot be tightened, or already was."""
    row = db.execute(
        "SELECT request, plan FROM purchases WHERE id = ? AND newest = ? AND plan IS NOT NULL",
        tightening,
    ).fetchone()
    if row is None:
        return None
    request, plan = map(zlib.decompress, row)
    return MechanismRun(
        translator_pb2.TranslateRequest.FromString(request), plan_pb2.Plan.FromString(plan)
    )


def can_tighten(db: Db, tightening: Tightening) -> bool:
    """Whether it starts from the answer's newest run, and nobody has claimed that."""
    query = "SELECT 1 FROM purchases WHERE id = ? AND newest = ? AND claim IS NULL"
    return db.execute(query, tightening).fetchone() is not None


def claim(db: Db, answer: int, entry: int) -> None:
    """Give one entry the sole right to tighten a stored answer.

    Two finer draws from the same coarse draw would lose more than either was charged. So a claim
    ends only when its draw is stored, or is certain not to have been made.
    """
    db.execute("UPDATE purchases SET claim = ? WHERE id = ?", [entry, answer])


def unclaim(db: Db, answer: int) -> None:
    """End a claim whose draw is certain not to have been made."""
    db.execute("UPDATE purchases SET claim = NULL WHERE id = ?", [answer])


def claim_all(db: Db) -> None:
    """Forbid tightening any stored answer. One in a backup may have been tightened since."""
    db.execute("UPDATE purchases SET claim = 0")


def add(
    db: Db,
    dataset: str,
    signature: bytes,
    mechanism: str,
    keys: Sequence[bytes],
    region: bytes,
    *,
    family: bool = False,
) -> int:
    """Start a stored answer, and return its id. `add_run` then stores its first run."""
    number = db.execute(
        """INSERT INTO purchases (dataset, signature, mechanism, keys, region, family)
        VALUES (?, ?, ?, ?, ?, ?)""",
        [dataset, signature, mechanism, b"".join(keys), region, family],
    ).lastrowid
    rows = sorted({(_index_key(signature, key), number) for key in keys})
    db.executemany("INSERT INTO bought_bins VALUES (?, ?)", rows)
    return number or 0


def add_run(
    db: Db,
    answer: int,
    *,
    run: MechanismRun,
    result: data_pb2.RunPlanResponse,
    loss: Epsilon,
    tightenable: bool,
) -> None:
    """Store a run as an answer's newest, and end any claim. `loss` includes the earlier runs'."""
    goal, packed = run.request.goal, zlib.compress(result.SerializeToString(), 1)
    newest = db.execute(
        "INSERT INTO levels (purchase, error, confidence, loss, outcome) VALUES (?, ?, ?, ?, ?)",
        [answer, goal.error, goal.confidence, str(loss), packed],
    ).lastrowid
    kept = [
        zlib.compress(message.SerializeToString(), 1) if tightenable else None
        for message in (run.request, run.plan)
    ]
    db.execute(
        "UPDATE purchases SET newest = ?, claim = NULL, request = ?, plan = ? WHERE id = ?",
        [newest, *kept, answer],
    )


def record_payment(db: Db, answer: int, *, analyst: str, paid: Epsilon) -> None:
    """Record that an analyst has paid so much in all for a stored answer. It never goes down."""
    query = "SELECT paid FROM holdings WHERE purchase = ? AND analyst = ?"
    row = db.execute(query, [answer, analyst]).fetchone()
    if row is None or Epsilon.parse(row[0]) < paid:
        db.execute("INSERT OR REPLACE INTO holdings VALUES (?, ?, ?)", [answer, analyst, str(paid)])


def forget(db: Db, dataset: str) -> None:
    """Delete a dataset's stored answers and single ranges, because its rows have changed."""
    for table in ("bought_bins", "levels", "holdings"):
        mine = "SELECT id FROM purchases WHERE dataset = ?"
        db.execute(f"DELETE FROM {table} WHERE purchase IN ({mine})", [dataset])
    for table in ("purchases", "single_ranges"):
        db.execute(f"DELETE FROM {table} WHERE dataset = ?", [dataset])
