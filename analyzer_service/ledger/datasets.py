"""Published datasets."""

from dataclasses import dataclass

from analyzer_service.ledger import purchases
from analyzer_service.ledger.accounts import OWNER, Account
from analyzer_service.ledger.store import Db
from apexdp._epsilon import Epsilon
from apexdp._errors import InvalidInput, UnknownDataset, excerpt, nearest
from apexdp.v1 import schema_pb2

_VISIBLE = """
    SELECT key, description, table_id FROM datasets
    WHERE description IS NOT NULL AND (:analyst = '' OR key IN (
        SELECT dataset FROM allowances WHERE analyst = :analyst AND NOT revoked
    ))
"""


@dataclass(frozen=True)
class Published:
    key: str
    description: schema_pb2.Dataset
    table_id: str  # a new one for every update


def _published(key: str, description: bytes, table_id: str) -> Published:
    return Published(key, schema_pb2.Dataset.FromString(description), table_id)


def visible(db: Db, analyst: str, after: str = "", most: int = -1) -> list[Published]:
    rows = db.execute(
        f"{_VISIBLE} AND key > :after ORDER BY key LIMIT :most",
        {"analyst": analyst, "after": after, "most": most},
    )
    return [_published(*row) for row in rows]


def find(db: Db, name: str, analyst: str) -> Published:
    """To an analyst, another's dataset looks the same as one that does not exist."""
    wanted = {"analyst": analyst, "key": name.casefold()}
    if row := db.execute(f"{_VISIBLE} AND key = :key", wanted).fetchone():
        return _published(*row)
    names = [each.description.name for each in visible(db, analyst)]
    none = "An owner publishes one with `apex add`. To reach an owner's server, set APEX_SERVER."
    mend = nearest(name, names) if names else none
    raise UnknownDataset(f"There is no dataset {excerpt(name)}. {mend}")


def is_current(db: Db, dataset: Published) -> bool:
    query = "SELECT 1 FROM datasets WHERE key = ? AND table_id = ?"
    return db.execute(query, [dataset.key, dataset.table_id]).fetchone() is not None


def publish(db: Db, description: schema_pb2.Dataset, table_id: str, total: Epsilon) -> bool:
    """True if it replaces a dataset of the same name, whose spending it keeps."""
    key = description.name.casefold()
    replaces = any(each.key == key for each in visible(db, OWNER))
    require_same_promise(db, description)
    remember(db, key)
    db.execute(
        "UPDATE datasets SET description = ?, table_id = ?, delta = ?, regions = ? WHERE key = ?",
        [
            description.SerializeToString(),
            table_id,
            repr(description.delta),
            description.regions,
            key,
        ],
    )
    set_total(db, key, total)
    for (payer,) in db.execute("SELECT payer FROM tallies WHERE dataset = ?", [key]).fetchall():
        Account(db, key, payer).update()
    purchases.forget(db, key)
    return replaces


def require_same_promise(db: Db, description: schema_pb2.Dataset) -> None:
    """What was spent was measured for one promise, and means nothing for another."""
    for old in visible(db, OWNER):
        if old.key != description.name.casefold() or not Account(db, old.key, OWNER).tally.plain:
            continue
        if old.description.person.id.casefold() != description.person.id.casefold():
            raise InvalidInput(
                f"Budget was spent on {description.name}, so [person] cannot be added, removed or "
                "given another id: the answers already out did not protect that unit."
            )
        if bool(old.description.delta) != bool(description.delta):
            raise InvalidInput(
                f"Budget was spent on {description.name}, so delta cannot be added or removed: the "
                "answers already out were counted for the other kind of guarantee."
            )


def remember(db: Db, key: str) -> None:
    """Make sure that spending can be recorded under a name."""
    db.execute("INSERT OR IGNORE INTO datasets (key, total) VALUES (?, '0')", [key])


def set_total(db: Db, key: str, total: Epsilon) -> None:
    db.execute("UPDATE datasets SET total = ? WHERE key = ?", [str(total), key])
    Account(db, key, OWNER).require_covered()
