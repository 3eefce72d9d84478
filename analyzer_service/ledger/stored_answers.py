"""Noise that has been paid for, and who has paid for it.

A purchase is one plan on one list of bins. Its levels are its runs, each finer than the last.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from analyzer_service.ledger.storage.store import Db
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import data_pb2, plan_pb2, query_pb2, translator_pb2

KEY_BYTES = 16

_MOST_FOUND = 32
_MOST_READ = 2**22  # bytes of keys, after which no older purchase is looked at
_MOST_RANGES = 1000
_SERVED = "error >= ? AND confidence <= ?"


class Level(NamedTuple):
    id: int
    error: float
    confidence: float
    loss: Epsilon  # of this level and all before it


@dataclass(frozen=True)
class StoredAnswer:
    id: int
    mechanism: str
    packed: bytes
    region: bytes
    levels: list[Level]
    held: Epsilon  # what the analyst who looked it up has paid for it
    family: bool  # it was bought as all ranges of a column

    @cached_property
    def keys(self) -> list[bytes]:
        """One for each bin."""
        return [self.packed[at : at + KEY_BYTES] for at in range(0, len(self.packed), KEY_BYTES)]


def _index_key(signature: bytes, key: bytes) -> int:
    return int.from_bytes(signature[:8], signed=True) ^ int.from_bytes(key[:8], signed=True)


def likely(db: Db, signature: bytes, keys: Sequence[bytes], analyst: str) -> list[StoredAnswer]:
    """The newest purchases that have three of these bins, and so may have them all."""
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
    for number, mechanism, packed, region, family, held in rows:
        levels, paid = _levels(db, number), Epsilon.parse(held or "0")
        found.append(
            StoredAnswer(
                id=number,
                mechanism=mechanism,
                packed=packed,
                region=region,
                levels=levels,
                held=paid,
                family=bool(family),
            )
        )
        if sum(len(each.packed) for each in found) > _MOST_READ:
            break
    rows.close()
    return found


def _levels(db: Db, purchase: int) -> list[Level]:
    query = "SELECT id, error, confidence, loss FROM levels WHERE purchase = ? ORDER BY id"
    rows = db.execute(query, [purchase])
    return [
        Level(id=at, error=error, confidence=sure, loss=Epsilon.parse(loss))
        for at, error, sure, loss in rows
    ]


def outcome(db: Db, level: int) -> data_pb2.RunPlanResponse | None:
    """None if the dataset has been updated since."""
    row = db.execute("SELECT outcome FROM levels WHERE id = ?", [level]).fetchone()
    return data_pb2.RunPlanResponse.FromString(zlib.decompress(row[0])) if row else None


def recipe(
    db: Db, purchase: int, level: int
) -> tuple[translator_pb2.TranslateRequest, plan_pb2.Plan] | None:
    """What was asked and what ran, if that can be tightened and this is still its newest level."""
    row = db.execute(
        "SELECT request, plan FROM purchases WHERE id = ? AND newest = ? AND plan IS NOT NULL",
        [purchase, level],
    ).fetchone()
    if row is None:
        return None
    request, plan = map(zlib.decompress, row)
    return translator_pb2.TranslateRequest.FromString(request), plan_pb2.Plan.FromString(plan)


def can_tighten(db: Db, purchase: int, level: int) -> bool:
    query = "SELECT 1 FROM purchases WHERE id = ? AND newest = ? AND claim IS NULL"
    return db.execute(query, [purchase, level]).fetchone() is not None


def claim(db: Db, purchase: int, entry: int) -> None:
    """Two finer draws from one coarse draw would lose more than either was charged.

    So a claim ends only when its draw is stored, or is certain not to have been made.
    """
    db.execute("UPDATE purchases SET claim = ? WHERE id = ?", [entry, purchase])


def unclaim(db: Db, purchase: int) -> None:
    db.execute("UPDATE purchases SET claim = NULL WHERE id = ?", [purchase])


def claim_all(db: Db) -> None:
    """Any purchase in a backup may have been tightened since."""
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
    number = db.execute(
        """INSERT INTO purchases (dataset, signature, mechanism, keys, region, family)
        VALUES (?, ?, ?, ?, ?, ?)""",
        [dataset, signature, mechanism, b"".join(keys), region, family],
    ).lastrowid
    rows = sorted({(_index_key(signature, key), number) for key in keys})
    db.executemany("INSERT INTO bought_bins VALUES (?, ?)", rows)
    return number or 0


def add_level(
    db: Db,
    purchase: int,
    request: translator_pb2.TranslateRequest,
    plan: plan_pb2.Plan | None,
    result: data_pb2.RunPlanResponse,
    loss: Epsilon,
) -> None:
    """`plan` is given if it can be tightened later."""
    level = db.execute(
        "INSERT INTO levels (purchase, error, confidence, loss, outcome) VALUES (?, ?, ?, ?, ?)",
        [
            purchase,
            request.goal.error,
            request.goal.confidence,
            str(loss),
            zlib.compress(result.SerializeToString(), 1),
        ],
    ).lastrowid
    kept = [
        plan and zlib.compress(each.SerializeToString(), 1) for each in (request, plan or request)
    ]
    db.execute(
        "UPDATE purchases SET newest = ?, claim = NULL, request = ?, plan = ? WHERE id = ?",
        [level, *kept, purchase],
    )


def hold(db: Db, purchase: int, analyst: str, paid: Epsilon) -> None:
    query = "SELECT paid FROM holdings WHERE purchase = ? AND analyst = ?"
    row = db.execute(query, [purchase, analyst]).fetchone()
    if row is None or Epsilon.parse(row[0]) < paid:
        db.execute(
            "INSERT OR REPLACE INTO holdings VALUES (?, ?, ?)", [purchase, analyst, str(paid)]
        )


def single_ranges(
    db: Db, family: bytes, analyst: str, goal: query_pb2.Goal
) -> list[tuple[int, int, float]]:
    """The analyst's recent ranges that a family at this goal would have served.

    Each is where its cells start and stop, and its charge.
    """
    return db.execute(
        f"""SELECT start, stop, charge FROM (
            SELECT * FROM single_ranges WHERE family = ? AND analyst = ? ORDER BY id DESC LIMIT ?
        ) WHERE {_SERVED}""",
        [family, analyst, _MOST_RANGES, goal.error, goal.confidence],
    ).fetchall()


def add_single_range(
    db: Db,
    *,
    dataset: str,
    family: bytes,
    analyst: str,
    goal: query_pb2.Goal,
    cells: range,
    charge: Epsilon,
) -> None:
    error = math.ceil(goal.error)  # noise on counts is whole
    row = dataset, family, analyst, error, goal.confidence, cells.start, cells.stop, float(charge)
    db.execute("INSERT INTO single_ranges VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", row)


def clear_single_ranges(db: Db, family: bytes, analyst: str, goal: query_pb2.Goal) -> None:
    """Forget the ranges that led to buying a family, so that none counts twice."""
    db.execute(
        f"DELETE FROM single_ranges WHERE family = ? AND analyst = ? AND {_SERVED}",
        [family, analyst, goal.error, goal.confidence],
    )


def forget(db: Db, dataset: str) -> None:
    for table in ("bought_bins", "levels", "holdings"):
        mine = "SELECT id FROM purchases WHERE dataset = ?"
        db.execute(f"DELETE FROM {table} WHERE purchase IN ({mine})", [dataset])
    for table in ("purchases", "single_ranges"):
        db.execute(f"DELETE FROM {table} WHERE dataset = ?", [dataset])
