"""The ledger's format. A released step never changes: a new format adds a step.

Privacy losses are decimal text, so that no float is ever involved.
"""

import secrets

from sqlite_utils import Database, Migrations

migrations = Migrations("ledger")

FORMAT_VERSION = 2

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
        total TEXT NOT NULL,  -- as ε
        delta TEXT NOT NULL DEFAULT '0',  -- if positive, every loss but a total is a ρ
        regions INTEGER NOT NULL DEFAULT 0
    )""",
    """CREATE TABLE analysts (key TEXT PRIMARY KEY, name TEXT NOT NULL)""",
    """CREATE TABLE tokens (hash BLOB PRIMARY KEY, analyst TEXT NOT NULL REFERENCES analysts)""",
    """CREATE TABLE allowances (
        analyst TEXT NOT NULL REFERENCES analysts,
        dataset TEXT NOT NULL REFERENCES datasets,
        total TEXT NOT NULL,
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
    """CREATE TABLE charges (  -- each account's share of an entry
        dataset TEXT NOT NULL REFERENCES datasets,
        payer TEXT NOT NULL,  -- empty for the dataset's own account
        opened INTEGER NOT NULL,  -- on the account's clock
        closed INTEGER,
        entry INTEGER REFERENCES entries,  -- NULL marks an update of the dataset, or a restore
        region BLOB,  -- NULL if it is free, or regions are not counted
        base TEXT NOT NULL,  -- the most that a row of the region had lost before
        upper TEXT NOT NULL,
        charge TEXT NOT NULL,
        spent TEXT  -- by the account, once this had closed
    )""",
    "CREATE UNIQUE INDEX charges_in_order ON charges (dataset, payer, opened)",
    "CREATE UNIQUE INDEX charges_of_entry ON charges (entry, payer)",
    "CREATE INDEX open_charges ON charges (dataset, payer) WHERE closed IS NULL",
    """CREATE TABLE tallies (  -- what an account's charges come to
        dataset TEXT NOT NULL REFERENCES datasets,
        payer TEXT NOT NULL,
        clock INTEGER NOT NULL,
        since INTEGER NOT NULL,
        floor TEXT NOT NULL,
        plain TEXT NOT NULL,
        peak TEXT NOT NULL,
        listed TEXT NOT NULL,  -- the prices with no savings
        PRIMARY KEY (dataset, payer)
    ) WITHOUT ROWID""",
    """CREATE TABLE purchases (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        dataset TEXT NOT NULL REFERENCES datasets,
        signature BLOB NOT NULL,  -- of the table, and of what was found for each bin
        mechanism TEXT NOT NULL,
        newest INTEGER,  -- level
        claim INTEGER,  -- the entry that is tightening it, or that may have
        region BLOB NOT NULL,
        keys BLOB NOT NULL,
        request BLOB,  -- a compressed TranslateRequest, if it can be tightened
        plan BLOB  -- the newest level's compressed Plan, likewise
    )""",
    """CREATE TABLE bought_bins (
        key INTEGER NOT NULL, purchase INTEGER NOT NULL, PRIMARY KEY (key, purchase)
    ) WITHOUT ROWID""",
    """CREATE TABLE levels (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        purchase INTEGER NOT NULL REFERENCES purchases,
        error REAL NOT NULL,
        confidence REAL NOT NULL,
        loss TEXT NOT NULL,
        outcome BLOB NOT NULL  -- a compressed RunPlanResponse message
    )""",
    "CREATE INDEX levels_of_purchase ON levels (purchase)",
    """CREATE TABLE holdings (
        purchase INTEGER NOT NULL REFERENCES purchases,
        analyst TEXT NOT NULL,
        paid TEXT NOT NULL,
        PRIMARY KEY (purchase, analyst)
    ) WITHOUT ROWID""",
    """CREATE TABLE rents (family BLOB PRIMARY KEY, dataset TEXT NOT NULL, paid BLOB NOT NULL)""",
)


@migrations()
def create(db: Database) -> None:
    for statement in _TABLES:
        db.execute(statement)
    db.execute("INSERT INTO ledger (id, format) VALUES (?, 1)", [secrets.token_hex(16)])


_FORMAT_2 = (
    # The figure in the dataset file when it was last added. NULL if that is not known.
    "ALTER TABLE datasets ADD COLUMN file_total TEXT",
    # The entry's worst case with no savings. NULL means the same as `upper`.
    "ALTER TABLE charges ADD COLUMN listed TEXT",
    "ALTER TABLE purchases ADD COLUMN family INTEGER NOT NULL DEFAULT 0",
    # It said neither who had paid nor for what accuracy, and was no part of any account.
    "DROP TABLE rents",
    """CREATE TABLE single_ranges (  -- what has been spent towards buying a family
        id INTEGER PRIMARY KEY,
        dataset TEXT NOT NULL REFERENCES datasets,
        family BLOB NOT NULL,
        analyst TEXT NOT NULL,
        error REAL NOT NULL,
        confidence REAL NOT NULL,
        start INTEGER NOT NULL,  -- the cells of the family's grid that it covers
        stop INTEGER NOT NULL,
        charge REAL NOT NULL  -- this steers a choice, and is no part of any account
    )""",
    "CREATE INDEX ranges_of_family ON single_ranges (family, analyst)",
    """CREATE TABLE pieces (  -- of long queries and answers
        id INTEGER PRIMARY KEY,
        dataset TEXT NOT NULL REFERENCES datasets,
        hash BLOB NOT NULL,
        content BLOB NOT NULL,  -- compressed
        UNIQUE (dataset, hash)
    )""",
    # If these are set, `query` is empty and `answer` lacks its bins.
    "ALTER TABLE entries ADD COLUMN long_query INTEGER REFERENCES pieces",
    "ALTER TABLE entries ADD COLUMN long_bins INTEGER REFERENCES pieces",
    "CREATE INDEX tokens_of_analyst ON tokens (analyst)",
    # The ledger has paid for every run up to this place in the data service's record.
    "ALTER TABLE ledger ADD COLUMN bookmark TEXT NOT NULL DEFAULT ''",
    # Without a description: the [person] id that its spending was counted for, empty for rows.
    # NULL if neither that nor `delta` is known.
    "ALTER TABLE datasets ADD COLUMN person TEXT",
    # An ε that was stated after a restore, and waits until the dataset's currency is known.
    "ALTER TABLE datasets ADD COLUMN unbooked TEXT NOT NULL DEFAULT '0'",
    # Format 1 booked such an ε at once, and would have read it as ρ if `delta` was set later.
    """UPDATE datasets SET unbooked = coalesce(
        (SELECT plain FROM tallies WHERE dataset = key AND payer = ''), '0'
    ) WHERE description IS NULL""",
    *(
        f"DELETE FROM {table} WHERE dataset IN (SELECT key FROM datasets WHERE description IS NULL)"
        for table in ("tallies", "charges", "entries")
    ),
    "UPDATE ledger SET format = 2",
)


@migrations()
def format_2(db: Database) -> None:
    for statement in _FORMAT_2:
        db.execute(statement)
