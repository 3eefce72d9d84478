"""Analysts, their tokens and their allowances."""

import hashlib
import re

from analyzer_service.ledger import accounts, datasets
from analyzer_service.ledger.accounts import OWNER
from analyzer_service.ledger.store import Db
from apexdp._epsilon import Epsilon
from apexdp._errors import InvalidInput, excerpt, nearest
from apexdp._files import new_token
from apexdp._limits import MAX_NAME
from apexdp.v1 import owner_pb2

_NAME = re.compile(r"\w[\w.@+' -]*")


def _hash(token: str) -> bytes:
    """Tokens are 192 random bits, so a slow or salted hash would add nothing."""
    return hashlib.sha256(token.encode()).digest()


def holder(db: Db, token: str) -> str | None:
    row = db.execute("SELECT analyst FROM tokens WHERE hash = ?", [_hash(token)]).fetchone()
    return row[0] if row else None


def has_allowance(db: Db, analyst: str, dataset: str) -> bool:
    """Whether the owner ever gave one, even if it is revoked."""
    query = "SELECT 1 FROM allowances WHERE analyst = ? AND dataset = ? AND total != '0'"
    return db.execute(query, [analyst, dataset]).fetchone() is not None


def add(db: Db, name: str, dataset: str, total: Epsilon) -> str:
    """Set an allowance, and return a new token."""
    key = name.casefold()
    if not _NAME.fullmatch(name) or name != name.strip() or len(name) > MAX_NAME or key == "owner":
        raise InvalidInput(
            f"{excerpt(name)} cannot be an analyst's name. Use up to {MAX_NAME} letters, digits, "
            "spaces and . @ + ' -, other than 'owner'."
        )
    db.execute("INSERT OR IGNORE INTO analysts VALUES (?, ?)", [key, name])
    db.execute(
        """INSERT INTO allowances (analyst, dataset, total) VALUES (?, ?, ?)
        ON CONFLICT DO UPDATE SET total = excluded.total, revoked = 0""",
        [key, dataset, str(total)],
    )
    accounts.Account(db, dataset, key).require_covered()
    token = new_token()
    db.execute("INSERT INTO tokens VALUES (?, ?)", [_hash(token), key])
    return token


def revoke(db: Db, name: str) -> None:
    names = dict(db.execute("SELECT key, name FROM analysts"))
    if name.casefold() not in names:
        raise InvalidInput(f"There is no analyst {excerpt(name)}. {nearest(name, names.values())}")
    db.execute("DELETE FROM tokens WHERE analyst = ?", [name.casefold()])
    db.execute("UPDATE allowances SET revoked = 1 WHERE analyst = ?", [name.casefold()])


def listed(db: Db, after: str, most: int) -> list[owner_pb2.Analyst]:
    names = {each.key: each.description.name for each in datasets.visible(db, OWNER)}
    found = []
    page = "SELECT key, name FROM analysts WHERE key > ? ORDER BY key LIMIT ?"
    held = "SELECT dataset, revoked FROM allowances WHERE analyst = ? ORDER BY dataset"
    for key, name in db.execute(page, [after, most]).fetchall():
        found.append(owner_pb2.Analyst(name=name))
        for dataset, revoked in db.execute(held, [key]).fetchall():
            budget = accounts.budget(db, dataset, key)
            found[-1].allowances.add(dataset=names[dataset], budget=budget, revoked=bool(revoked))
    return found
