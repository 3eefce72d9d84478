"""A dataset's budget, and each analyst's allowance inside it. A charge goes to both."""

from dataclasses import dataclass

from analyzer_service.ledger.store import Db
from apexdp._epsilon import Epsilon
from apexdp._errors import InvalidInput
from apexdp.v1 import analyzer_pb2

OWNER = ""  # in place of an analyst's key


@dataclass(frozen=True)
class Balance:
    total: Epsilon
    spent: Epsilon
    remaining: Epsilon

    def to_message(self) -> analyzer_pb2.Budget:
        return analyzer_pb2.Budget(
            total=float(self.total), spent=float(self.spent), remaining=float(self.remaining)
        )


def balance(db: Db, dataset: str, analyst: str) -> Balance:
    """The budget as one caller sees it."""
    row = db.execute("SELECT total, spent FROM datasets WHERE key = ?", [dataset]).fetchone()
    total, spent = map(Epsilon.parse, row)
    left = total.less(spent)
    if analyst == OWNER:
        return Balance(total, spent, left)
    *row, revoked = db.execute(
        "SELECT total, spent, revoked FROM allowances WHERE analyst = ? AND dataset = ?",
        [analyst, dataset],
    ).fetchone()
    total, spent = map(Epsilon.parse, row)
    return Balance(total, spent, Epsilon() if revoked else min(left, total.less(spent)))


def recharge(db: Db, dataset: str, analyst: str, before: Epsilon, after: Epsilon) -> None:
    """Change what one entry counts as."""
    spent = balance(db, dataset, OWNER).spent + after - before
    db.execute("UPDATE datasets SET spent = ? WHERE key = ?", [str(spent), dataset])
    if analyst != OWNER:
        spent = balance(db, dataset, analyst).spent + after - before
        db.execute(
            "UPDATE allowances SET spent = ? WHERE analyst = ? AND dataset = ?",
            [str(spent), analyst, dataset],
        )


def require_covered(total: Epsilon, spent: Epsilon) -> None:
    if total < spent:
        raise InvalidInput(
            f"ε = {spent} has been spent already, and cannot be taken back. Set the budget to at "
            f"least that, not {total}."
        )
