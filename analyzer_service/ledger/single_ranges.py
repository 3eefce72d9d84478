"""What each analyst has spent on single ranges of a column.

The planner uses this to decide when to answer all the column's ranges at once, as a range family.
It only steers that choice, and is no part of any account.
"""

import math

from analyzer_service.ledger.storage.store import Db
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import query_pb2

_MOST_RANGES = 1000
_SERVED = "error >= ? AND confidence <= ?"


def recent(
    db: Db, *, family: bytes, analyst: str, goal: query_pb2.Goal
) -> list[tuple[int, int, float]]:
    """The analyst's recent ranges that a family at this goal would have answered.

    Each is its first cell on the family's grid, one past its last, and its charge.
    """
    return db.execute(
        f"""SELECT start, stop, charge FROM (
            SELECT * FROM single_ranges WHERE family = ? AND analyst = ? ORDER BY id DESC LIMIT ?
        ) WHERE {_SERVED}""",
        [family, analyst, _MOST_RANGES, goal.error, goal.confidence],
    ).fetchall()


def add(
    db: Db,
    *,
    dataset: str,
    family: bytes,
    analyst: str,
    goal: query_pb2.Goal,
    cells: range,
    charge: Epsilon,
) -> None:
    """Record a range that was answered on its own."""
    error = math.ceil(goal.error)  # noise on counts is whole
    row = dataset, family, analyst, error, goal.confidence, cells.start, cells.stop, float(charge)
    db.execute("INSERT INTO single_ranges VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", row)


def clear(db: Db, *, family: bytes, analyst: str, goal: query_pb2.Goal) -> None:
    """Forget the ranges that led to paying for a family, so that none counts twice."""
    db.execute(
        f"DELETE FROM single_ranges WHERE family = ? AND analyst = ? AND {_SERVED}",
        [family, analyst, goal.error, goal.confidence],
    )
