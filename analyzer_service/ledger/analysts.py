"""Analysts, their tokens and their allowances."""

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
    """Tokens are 192 random bits, so a slow or salted hash would add nothing."""
    return hashlib.sha256(token.encode()).digest()


class Holder(NamedTuple):
    """Whose a token is."""

    analyst: str
    # The hash of their oldest token. Only a revocation deletes tokens, and it deletes them all, so
    # this tells someone who was revoked from whoever is given the name next.
    first_token: bytes


def authenticate(db: Db, token: str) -> Holder:
    """The holder of a token that is valid now."""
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
    # `remember` knows a name only in lower case.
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
    """Make sure that spending can be recorded for an analyst, without allowing them any."""
    db.execute("INSERT OR IGNORE INTO analysts VALUES (?, ?)", [key, key])
    db.execute("INSERT OR IGNORE INTO allowances VALUES (?, ?, '0', 1)", [key, dataset])


def names(db: Db) -> dict[str, str]:
    """Every analyst's name, by their key."""
    return dict(db.execute("SELECT key, name FROM analysts"))


def key_of(db: Db, name: str) -> str:
    if name.casefold() not in (known := names(db)):
        raise InvalidInput(f"There is no analyst {excerpt(name)}. {nearest(name, known.values())}")
    return name.casefold()


def revoke(db: Db, key: str) -> None:
    db.execute("DELETE FROM tokens WHERE analyst = ?", [key])
    db.execute("UPDATE allowances SET revoked = 1 WHERE analyst = ?", [key])


def listed(db: Db, after: str, most: int) -> list[owner_pb2.Analyst]:
    shown = {each.key: each.description.name for each in datasets.visible(db, OWNER)}
    found = []
    page = "SELECT key, name FROM analysts WHERE key > ? ORDER BY key LIMIT ?"
    held = "SELECT dataset, revoked FROM allowances WHERE analyst = ? ORDER BY dataset"
    for key, name in db.execute(page, [after, most]).fetchall():
        found.append(owner_pb2.Analyst(name=name))
        for dataset, revoked in db.execute(held, [key]).fetchall():
            if dataset not in shown:  # after a restore, until it is added again
                continue
            budget = accounts.budget(db, dataset, key)
            revoked = bool(revoked) or key in db.revoked
            found[-1].allowances.add(dataset=shown[dataset], budget=budget, revoked=revoked)
    return found
