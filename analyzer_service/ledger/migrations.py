"""The ledger's format. A released step never changes: a new format adds a step.

Privacy losses are decimal text, so that no float is ever involved.
"""

import secrets

from sqlite_utils import Database, Migrations

migrations = Migrations("ledger")

FORMAT_VERSION = 1

_TABLES = (
    """CREATE TABLE ledger (
        id TEXT NOT NULL,
        format INTEGER NOT NULL,
        restored INTEGER NOT NULL DEFAULT 0  -- set in backups, until the owner resumes one
    )""",
    """CREATE TABLE datasets (
        key TEXT PRIMARY KEY,  -- the name, folded
        description BLOB,  -- a Dataset message. NULL if only its spending is known
        table_id TEXT,
        total TEXT NOT NULL,
        spent TEXT NOT NULL
    )""",
    """CREATE TABLE analysts (key TEXT PRIMARY KEY, name TEXT NOT NULL)""",
    """CREATE TABLE tokens (hash BLOB PRIMARY KEY, analyst TEXT NOT NULL REFERENCES analysts)""",
    """CREATE TABLE allowances (
        analyst TEXT NOT NULL REFERENCES analysts,
        dataset TEXT NOT NULL REFERENCES datasets,
        total TEXT NOT NULL,
        spent TEXT NOT NULL,
        revoked INTEGER NOT NULL DEFAULT 0,
        PRIMARY KEY (analyst, dataset)
    )""",
    """CREATE TABLE entries (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        dataset TEXT NOT NULL REFERENCES datasets,
        analyst TEXT NOT NULL,  -- empty for the owner
        request_id TEXT NOT NULL,
        fingerprint BLOB NOT NULL,
        asked_at TEXT NOT NULL,
        state TEXT NOT NULL,
        mechanism TEXT NOT NULL,
        upper TEXT NOT NULL,
        charge TEXT NOT NULL,
        query BLOB NOT NULL,  -- compressed text
        answer BLOB  -- a compressed Answer message
    )""",
    # A released request spent nothing and answered nothing, so its id may be tried again.
    "CREATE UNIQUE INDEX requests ON entries (analyst, request_id) WHERE state != 'released'",
    "CREATE INDEX by_dataset ON entries (dataset)",
    "CREATE INDEX by_analyst ON entries (dataset, analyst)",
    "CREATE INDEX running ON entries (id) WHERE state = 'reserved'",
)


@migrations()
def create(db: Database) -> None:
    for statement in _TABLES:
        db.execute(statement)
    db.execute("INSERT INTO ledger (id, format) VALUES (?, 1)", [secrets.token_hex(16)])
