"""Analysts, their tokens and their allowances.

An allowance is the most that one analyst may spend on one dataset. An analyst's key is their name
with its case folded.
"""

import hashlib
import re
from typing import NamedTuple

from analyzer_service.ledger import accounts, datasets
from analyzer_service.ledger.accounts import OWNER
from analyzer_service.ledger.storage.store import Db
from apexdp._common.files import new_token
from apexdp._common.limits import MAX_NAME
from apexdp._errors import InvalidInput, Unauthenticated, excerpt, nearest
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import owner_pb2

_NAME = re.compile(r"\w[\w.@+' -]*")


def _hash(token: str) -> bytes:
    """A token as the ledger stores it.

    Tokens are 192 random bits, so a slow or salted hash would add nothing.
    """
    return hashlib.sha256(token.encode()).digest()


class Holder(NamedTuple):
    """The analyst to whom a token belongs."""

    analyst: str
    # The hash of their oldest token. Only a revocation deletes tokens, and it deletes them all. So
    # this distinguishes a revoked analyst from a later one who is given the same name.
    first_token: bytes


def authenticate(db: Db, token: str) -> Holder:
    """The holder of a token. Raises `Unauthenticated` if it is unknown or revoked."""
    row = db.execute(
        """SELECT analyst, (
            SELECT hash FROM tokens WHERE analyst = own.analyst ORDER BY rowid LIMIT 1
        ) FROM tokens AS own WHERE hash = ?""",
        [_hash(token)],
    ).fetchone()
    if row is None or row[0] in db.revoked:
        raise Unauthenticated("The token is missing, wrong or revoked. Ask the owner for one.")
    return Holder(*row)


def has_allowance(db: Db, analyst: str, dataset: str) -> bool:
    """Whether the owner ever gave the analyst an allowance on a dataset, even one since revoked."""
    query = "SELECT 1 FROM allowances WHERE analyst = ? AND dataset = ? AND total != '0'"
    return db.execute(query, [analyst, dataset]).fetchone() is not None


def add(db: Db, name: str, dataset: str, total: Epsilon) -> str:
    """Set an analyst's allowance on a dataset, and return a new token for them.

    The analyst is created if the name is new. What they have already spent stays counted.
    """
    key = name.casefold()
    if not _NAME.fullmatch(name) or name != name.strip() or len(name) > MAX_NAME or key == "owner":
        raise InvalidInput(
            f"{excerpt(name)} cannot be an analyst's name. Use up to {MAX_NAME} letters, digits, "
            "spaces and . @ + ' -, other than 'owner'."
        )
    # An analyst whom only `remember` created has their key for a name, so take this spelling.
    db.execute(
        """INSERT INTO analysts VALUES (?, ?) ON CONFLICT DO UPDATE SET name = excluded.name
        WHERE NOT EXISTS (SELECT 1 FROM allowances WHERE analyst = key AND total != '0')""",
        [key, name],
    )
    db.execute(
        """INSERT INTO allowances (analyst, dataset, total) VALUES (?, ?, ?)
        ON CONFLICT DO UPDATE SET total = excluded.total, revoked = 0""",
        [key, dataset, str(total)],
    )
    accounts.Account(db, dataset, key).require_covered()
    token = new_token()
    db.execute("INSERT INTO tokens VALUES (?, ?)", [_hash(token), key])
    return token


def remember(db: Db, key: str, dataset: str) -> None:
    """Create an analyst and an empty, revoked allowance, unless they exist already.

    After a restore, this lets spending be recorded for an analyst whom the backup lacks.
    """
    db.execute("INSERT OR IGNORE INTO analysts VALUES (?, ?)", [key, key])
    db.execute("INSERT OR IGNORE INTO allowances VALUES (?, ?, '0', 1)", [key, dataset])


def names(db: Db) -> dict[str, str]:
    """Every analyst's name, by their key."""
    return dict(db.execute("SELECT key, name FROM analysts"))


def key_of(db: Db, name: str) -> str:
    """The key of the analyst with this name. Raises `InvalidInput` if there is none."""
    if name.casefold() not in (known := names(db)):
        raise InvalidInput(f"There is no analyst {excerpt(name)}. {nearest(name, known.values())}")
    return name.casefold()


def revoke(db: Db, key: str) -> None:
    """Delete an analyst's tokens and end their allowances. What they spent stays recorded."""
    db.execute("DELETE FROM tokens WHERE analyst = ?", [key])
    db.execute("UPDATE allowances SET revoked = 1 WHERE analyst = ?", [key])


def listed(db: Db, after: str, most: int) -> list[owner_pb2.Analyst]:
    """A page of up to `most` analysts with their allowances, starting after the key `after`."""
    shown = {each.key: each.description.name for each in datasets.visible(db, OWNER)}
    found = []
    page = "SELECT key, name FROM analysts WHERE key > ? ORDER BY key LIMIT ?"
    held = "SELECT dataset, revoked FROM allowances WHERE analyst = ? ORDER BY dataset"
    for key, name in db.execute(page, [after, most]).fetchall():
        found.append(owner_pb2.Analyst(name=name))
        for dataset, revoked in db.execute(held, [key]).fetchall():
            if dataset not in shown:  # a restore can leave a dataset unpublished
                continue
            budget = accounts.budget(db, dataset, key)
            revoked = bool(revoked) or key in db.revoked
            found[-1].allowances.add(dataset=shown[dataset], budget=budget, revoked=revoked)
    return found
