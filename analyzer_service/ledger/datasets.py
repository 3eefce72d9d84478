"""The ledger's datasets: publishing them, looking them up, and setting their budgets.

A dataset's key is its name with its case folded. Spending belongs to the key, so adding a dataset
again never resets it. After a restore, a key can have spending but no description. Such a dataset
is unpublished, and cannot be queried until its owner adds it again.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

from analyzer_service.ledger import entries, stored_answers
from analyzer_service.ledger.accounts import OWNER, Account
from analyzer_service.ledger.storage.store import Db
from apexdp._errors import InvalidInput, UnknownDataset, excerpt, nearest
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import schema_pb2

_VISIBLE = """
    SELECT key, description, table_id FROM datasets
    WHERE description IS NOT NULL AND (:analyst = '' OR key IN (
        SELECT dataset FROM allowances WHERE analyst = :analyst AND NOT revoked
    ))
"""


@dataclass(frozen=True)
class Published:
    """A dataset that can be queried: its key, its public description and its current table."""

    key: str
    description: schema_pb2.Dataset
    table_id: str  # the data service's name for the rows. Every update gets a new one.


class Guarantee(NamedTuple):
    """The kind of privacy guarantee that a dataset's losses are measured for.

    Losses that were measured for two different guarantees cannot be added up.
    """

    approximate: bool  # true for (ε, δ), which is counted in ρ, and false for pure ε
    person: str  # the [person] id in lower case, or empty if the guarantee protects a row

    @classmethod
    def of(cls, description: schema_pb2.Dataset) -> Self:
        """The guarantee that a dataset's description states."""
        return cls(bool(description.delta), description.person.id.casefold())


def _published(key: str, description: bytes, table_id: str) -> Published:
    return Published(key, schema_pb2.Dataset.FromString(description), table_id)


def visible(db: Db, analyst: str, after: str = "", most: int = -1) -> list[Published]:
    """The published datasets that a caller may query, in order of key.

    For paging, the list starts after the key `after` and has up to `most` items (−1 for all).
    """
    rows = db.execute(
        f"{_VISIBLE} AND key > :after ORDER BY key LIMIT :most",
        {"analyst": analyst, "after": after, "most": most},
    )
    return [_published(*row) for row in rows]


def find(db: Db, name: str, analyst: str) -> Published:
    """The dataset with this name, if the caller may query it. Otherwise raises `UnknownDataset`.

    The error is the same whether the dataset is missing or the analyst has no allowance on it, so
    that it does not reveal which datasets exist.
    """
    wanted = {"analyst": analyst, "key": name.casefold()}
    if row := db.execute(f"{_VISIBLE} AND key = :key", wanted).fetchone():
        return _published(*row)
    names = [each.description.name for each in visible(db, analyst)]
    none = "An owner publishes one with `apex add`. To reach an owner's server, set APEX_SERVER."
    hint = nearest(name, names) if names else none
    raise UnknownDataset(f"There is no dataset {excerpt(name)}. {hint}")


def is_current(db: Db, dataset: Published) -> bool:
    """Whether a dataset still has the table that it had when it was looked up."""
    query = "SELECT 1 FROM datasets WHERE key = ? AND table_id = ?"
    return db.execute(query, [dataset.key, dataset.table_id]).fetchone() is not None


def is_published(db: Db, key: str) -> bool:
    """Whether a dataset with this key can be queried."""
    query = "SELECT 1 FROM datasets WHERE key = ? AND description IS NOT NULL"
    return db.execute(query, [key]).fetchone() is not None


def publish(db: Db, description: schema_pb2.Dataset, table_id: str, figure: Epsilon) -> list[str]:
    """Add or replace a dataset, keeping what was spent on it. Returns notes for the owner.

    `figure` is the budget that the dataset file states. The rows may have changed, so stored
    answers are deleted, and all earlier spending counts against every region from here on.
    """
    key = description.name.casefold()
    require_same_guarantee(db, description)
    unclaimed = [] if key in keys(db) else _unclaimed_notes(db)
    remember(db, key)
    before = Account(db, key, OWNER)
    total, notes = _total_after_add(db, before.total, key, figure=figure)
    db.execute(
        """UPDATE datasets SET description = ?, table_id = ?, delta = ?, regions = ?, total = ?,
        file_total = ? WHERE key = ?""",
        [
            description.SerializeToString(),
            table_id,
            repr(description.delta),
            description.regions,
            str(total),
            str(figure),
            key,
        ],
    )
    # A restore can charge more than the budget. That stops queries, but the owner must be able to
    # add the dataset again without raising its budget. So only a lowered limit is checked.
    if (after := Account(db, key, OWNER)).limit < before.limit:
        after.require_covered()
    entries.declare(db, dataset=key, analyst=OWNER, loss=after.amount_for(_unbooked(db, key)))
    db.execute("UPDATE datasets SET unbooked = '0' WHERE key = ?", [key])
    for (payer,) in db.execute("SELECT payer FROM tallies WHERE dataset = ?", [key]).fetchall():
        Account(db, key, payer).charge_everywhere()
    stored_answers.forget(db, key)
    return unclaimed + notes


def _unclaimed_notes(db: Db) -> list[str]:
    """Warnings about spending that was stated after a restore, for names not added since.

    They are shown for a new dataset, in case one of those names was a misspelling of its name.
    """
    return [
        f"After a restore, ε = {figure} was stated for {excerpt(key)}, which has not been added. "
        "If that meant this dataset, lower its budget by as much with `apex budget --set`, before "
        "you give anyone an allowance."
        for key in keys(db)
        if (figure := _unbooked(db, key))
    ]


def _total_after_add(
    db: Db, total: Epsilon, key: str, figure: Epsilon
) -> tuple[Epsilon, list[str]]:
    """The budget that a dataset has after it is added, with a note if that is not `figure`.

    The dataset file's figure applies only if it has changed since the file was last added, so that
    an update does not undo `apex budget --set`.
    """
    ((last,),) = db.execute("SELECT file_total FROM datasets WHERE key = ?", [key])
    if last == str(figure) and figure != total:
        why = "That figure has not changed since it was last added"
    elif last is None and Epsilon() < total < figure:
        why = "An earlier release added it, and did not record whether that figure is new"
    else:
        return figure, []
    return total, [
        f"The budget stays at ε = {total}, though the file says {figure}. {why}. To use it, run "
        f"`apex budget` with `--set {figure}`."
    ]


def guarantee(db: Db, key: str) -> Guarantee | None:
    """The guarantee that a dataset's spending is counted for, or None if that is not known."""
    query = "SELECT description, delta, person FROM datasets WHERE key = ?"
    description, delta, person = db.execute(query, [key]).fetchone() or (None, "0", None)
    if description is not None:
        return Guarantee.of(schema_pb2.Dataset.FromString(description))
    return None if person is None else Guarantee(bool(float(delta)), person)


def require_same_guarantee(db: Db, description: schema_pb2.Dataset) -> None:
    """Raise `InvalidInput` if a description would change the guarantee after any spending.

    What was spent was measured for one guarantee, and says nothing about another.
    """
    key, new = description.name.casefold(), Guarantee.of(description)
    if not ((old := guarantee(db, key)) and Account(db, key, OWNER).tally.plain):
        return
    if old.person != new.person:
        raise InvalidInput(
            f"Budget was spent on {description.name}, so [person] cannot be added, removed or "
            "given another id: the answers already out did not protect that unit."
        )
    if old.approximate != new.approximate:
        raise InvalidInput(
            f"Budget was spent on {description.name}, so delta cannot be added or removed: the "
            "answers already out were counted for the other kind of guarantee."
        )


def withdraw(db: Db, key: str, *, delta: float, person: str) -> None:
    """Unpublish a dataset until it is added again, and set the guarantee that it is counted for."""
    db.execute(
        """UPDATE datasets SET description = NULL, table_id = NULL, delta = ?, person = ?
        WHERE key = ?""",
        [repr(delta), person, key],
    )


def defer_charge(db: Db, key: str, epsilon: Epsilon) -> None:
    """Set aside an ε that the owner stated after a restore, for `publish` to charge later.

    It cannot be charged yet, because it is not known whether the dataset counts in ε or in ρ.
    """
    total = _unbooked(db, key) + epsilon
    db.execute("UPDATE datasets SET unbooked = ? WHERE key = ?", [str(total), key])


def _unbooked(db: Db, key: str) -> Epsilon:
    """The ε that `defer_charge` has set aside for a dataset."""
    ((text,),) = db.execute("SELECT unbooked FROM datasets WHERE key = ?", [key])
    return Epsilon.parse(text)


def keys(db: Db) -> list[str]:
    """The key of every dataset, published or not."""
    return [key for (key,) in db.execute("SELECT key FROM datasets")]


def remember(db: Db, key: str) -> None:
    """Create an unpublished dataset unless the key exists, so that spending can be recorded."""
    db.execute("INSERT OR IGNORE INTO datasets (key, total) VALUES (?, '0')", [key])


def set_total(db: Db, key: str, total: Epsilon) -> None:
    """Set a dataset's budget. Raises `InvalidInput` if more than that has been spent."""
    db.execute("UPDATE datasets SET total = ? WHERE key = ?", [str(total), key])
    Account(db, key, OWNER).require_covered()
