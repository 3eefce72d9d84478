"""Copies of the ledger. A copy knows that it is one, and serves nothing until it is resumed."""

import os
import sqlite3
import tempfile
from collections.abc import Mapping
from contextlib import closing
from fractions import Fraction
from pathlib import Path

from analyzer_service.ledger import datasets, entries, purchases
from analyzer_service.ledger.accounts import OWNER, Account, Bill
from analyzer_service.ledger.store import Db, connect, drafted
from analyzer_service.ledger.verification import verify
from analyzer_service.regions.boxes import EVERYWHERE
from apexdp._epsilon import Epsilon, written
from apexdp._errors import ApexError, InvalidInput, LedgerFault


def back_up(path: Path, target: Path, *, regions: bool = False) -> int:
    """Returns the number of entries. A running analyzer waits only while the pages are copied."""
    if target.exists():
        raise InvalidInput(f"{target} exists. Name a new file for the backup.")
    try:
        with closing(connect(path)) as source, drafted(target) as copy:
            source.backup(copy)
            draft = copy.execute("PRAGMA database_list").fetchone()[2]
            try:
                count = verify(Path(draft), answers=True, regions=regions)
            except LedgerFault as fault:
                raise LedgerFault(str(fault).replace(draft, str(path))) from None
            hold(copy)
    except (OSError, sqlite3.Error) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise ApexError(f"Cannot write {target}: {cause}. Check the disk there.") from None
    return count


def verify_copy(path: Path) -> int:
    """Reading every answer of the ledger itself would keep the analyzer from committing."""
    with tempfile.TemporaryDirectory(prefix="apex-") as scratch:
        return back_up(path, Path(scratch, path.name), regions=True)


def hold(db: Db) -> None:
    db.execute("UPDATE ledger SET restored = 1")


def is_held(db: Db) -> bool:
    return bool(db.execute("SELECT restored FROM ledger").fetchone()[0])


def require_current(db: Db) -> None:
    if is_held(db):
        raise LedgerFault(
            "The ledger was restored from an earlier copy, which lacks what was spent since. Its "
            "owner must state that with `apex ledger resume --spent DATASET=EPSILON`."
        )


def resume(db: Db, spent_since: Mapping[str, str], last_seen: int) -> None:
    """`last_seen` is the highest entry that the data service ran a plan for."""
    if not is_held(db):
        raise InvalidInput("The ledger was not restored from a backup, so it is serving already.")
    stated: dict[str, Epsilon] = {}
    for name, text in spent_since.items():
        key = name.casefold()
        stated[key] = stated.get(key, Epsilon()) + Epsilon.cost(written(text))
    known = datasets.visible(db, OWNER)
    if missing := [each.description.name for each in known if each.key not in stated]:
        raise InvalidInput(
            f"State what was spent on {', '.join(missing)} since the backup, even if it is 0. If "
            "you do not know, state all that was left."
        )
    if not stated and last_seen > entries.last_number(db):
        raise InvalidInput("Queries ran after the backup. State what was spent on each dataset.")
    for key, loss in stated.items():
        datasets.remember(db, key)
        request = entries.Request(OWNER, os.urandom(12).hex(), b"", "-- spent since the backup")
        # The lost queries may have raised any region to `spent`, without raising that figure.
        (account := Account(db, key, OWNER)).update()
        bill = Bill(_amount(account, loss), Epsilon(), EVERYWHERE)
        number = entries.reserve(db, key, request, "", bill, after=last_seen)
        entries.forfeit(db, number, entries.State.DECLARED)
    purchases.claim_all(db)
    db.execute("UPDATE ledger SET restored = 0")


def _amount(account: Account, stated: Epsilon) -> Epsilon:
    """Under (ε, δ), the ρ that raises what is shown as spent by so much."""
    currency, spent = account.currency, account.tally.spent
    if not (currency.delta and stated):
        return stated
    return currency.worth(Epsilon.cost(Fraction(currency.shown(spent))) + stated).less(spent)
