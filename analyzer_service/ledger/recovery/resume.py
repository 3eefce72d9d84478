"""Resuming a restored ledger: charging what was spent since its backup, so that it can serve again.

The data service's run log says what was reserved for every run. Each run that the ledger has no
entry for is charged in full, against every region. If the log does not cover all the time since the
backup, the owner must state what else was spent.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from analyzer_service.ledger import analysts, datasets, entries, stored_answers
from analyzer_service.ledger.accounts import OWNER, Account
from analyzer_service.ledger.datasets import Guarantee
from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.storage.store import Db
from apexdp._errors import InvalidInput, excerpt, nearest
from apexdp._services.epsilon import Epsilon, written
from apexdp.v1 import data_pb2, owner_pb2

_EVERYTHING = Epsilon.budget("1e18")  # no budget is larger
_ROUNDING = 1e-9  # a relative tolerance, since an owner copies figures that were rounded


@dataclass(frozen=True)
class Evidence:
    """What the data service's run log shows about the time since a ledger's bookmark."""

    status: data_pb2.GetStatusResponse
    missing: list[data_pb2.RecordedRun]  # the runs that the ledger has no entry for
    runs: int  # how many runs the log has after the bookmark, missing or not
    whole: bool  # the log has no gap, so no other run can have happened
    bookmark: str  # the position of the end of the log


def resume(db: Db, spent_since: Mapping[str, str], evidence: Evidence) -> list[owner_pb2.Booking]:
    """Charge every loss that a restored ledger lacks, and end its hold.

    `spent_since` has the owner's own figures: by dataset name, how far the spent ε has risen since
    the backup. Returns a report of what was charged to each dataset.
    """
    if not backups.is_held(db):
        raise InvalidInput("The ledger was not restored from a backup, so it is serving already.")
    stated: dict[str, Epsilon] = {}
    for name, text in spent_since.items():
        key = name.casefold()
        stated[key] = stated.get(key, Epsilon()) + Epsilon.cost(written(text))
    runs = defaultdict(list)
    for run in evidence.missing:
        runs[run.dataset].append(run)
    published = {each.key: each.table_id for each in datasets.visible(db, OWNER)}
    known = {*datasets.keys(db), *runs}
    # Ignore a 0 for an unknown name: that may be a dataset that was added since the backup and
    # never queried.
    if evidence.whole:
        stated = {key: figure for key, figure in stated.items() if figure or key in known}
    _require_known(stated=set(stated), known=known, published=published, evidence=evidence)
    if not evidence.whole:
        _require_stated(
            stated=set(stated), needed={*published, *runs}, published=published, evidence=evidence
        )
    entries.skip_to(db, evidence.status.last_entry)
    bookings = []
    for key in sorted({*published, *runs, *stated}):
        booking = _charge_dataset(
            db, key, runs=runs[key], stated=stated.get(key), whole=evidence.whole
        )
        if published.get(key) not in evidence.status.table_ids or not datasets.is_published(
            db, key
        ):
            stored_answers.forget(db, key)
            booking.notes.append("It was added, updated or lost since the backup: add it again.")
        bookings.append(booking)
    stored_answers.claim_all(db)
    backups.release(db, evidence.bookmark)
    return bookings


def _require_known(
    stated: set[str], known: set[str], published: Mapping[str, str], evidence: Evidence
) -> None:
    """Refuse a stated name that is in neither the ledger nor the run log, as a misspelling.

    It is accepted if the log has a gap and the data service's tables do not show that the datasets
    are the same. It may then be a dataset that was added and queried during the gap.
    """
    same_tables = published and set(published.values()) == set(evidence.status.table_ids)
    if (unknown := sorted(stated - known)) and (evidence.whole or same_tables):
        raise InvalidInput(
            f"Nothing was spent on a dataset called {excerpt(unknown[0])}. "
            + nearest(unknown[0], sorted(known))
        )


def _require_stated(
    stated: set[str], needed: set[str], published: Mapping[str, str], evidence: Evidence
) -> None:
    """Require a figure from the owner for every dataset that may have runs in the log's gap."""
    why = (
        "The data service's run log, begun "
        f"{evidence.status.record.began or 'at an unknown time'}, "
        "does not cover all the time since this backup."
    )
    how = "with --spent DATASET=EPSILON, even if it is 0. If unsure, state all that was left."
    if missing := sorted(needed - stated):
        raise InvalidInput(f"{why} State what else was spent on {', '.join(missing)}, {how}")
    added = len(evidence.status.table_ids) - len(published)  # each dataset has one table
    if len(stated - published.keys()) < added:
        raise InvalidInput(
            f"{why} It also holds datasets that the backup lacks: {added}. State what was spent on "
            f"each of them too, {how}"
        )


def _charge_dataset(
    db: Db, key: str, runs: Sequence[data_pb2.RecordedRun], stated: Epsilon | None, *, whole: bool
) -> owner_pb2.Booking:
    """Charge one dataset for its missing runs, and for the ε that its owner stated.

    If the run log has no gap (`whole`), the stated figure includes the runs, and may not be lower
    than they are. Otherwise it is charged in addition to them.
    """
    datasets.remember(db, key)
    booking = owner_pb2.Booking(dataset=key, runs=len(runs))
    agreed = _adopt_guarantee(db, key, runs)
    if datasets.guarantee(db, key) is None:
        datasets.defer_charge(db, key, stated or Epsilon())
        booking.epsilon = float(stated or Epsilon())
        booking.notes.append(
            "Only you named it, so check the spelling: another name is not charged."
        )
        return booking
    losses: dict[str, Epsilon] = defaultdict(Epsilon)
    for run in runs:
        losses[run.caller] += Epsilon.parse(run.reserved)
    account, recorded = Account(db, key, OWNER), sum(losses.values(), Epsilon())
    if stated is not None and whole:
        if float(stated) < (least := account.rise_for(recorded)) * (1 - _ROUNDING):
            raise InvalidInput(
                f"The data service recorded ε = {least:.12g} on {key} since the backup, so "
                f"{stated} is too low. Leave out --spent to charge the recorded figure."
            )
        losses[OWNER] += account.amount_for(stated).less(recorded)
    elif stated is not None:
        # Under (ε, δ), the same rise in ε stands for more ρ the more was spent before it. So assume
        # the worst, that it came after all the recorded runs.
        losses[OWNER] += account.amount_for(stated, after=recorded)
        # The unrecorded queries may have raised any region's loss up to `spent` without raising
        # `spent` itself. So count all earlier spending against every region.
        Account(db, key, OWNER).charge_everywhere()
    if not agreed:
        losses[OWNER] += _EVERYTHING
        booking.notes.append(
            "It was queried both with and without a delta, or for different [person] ids. Such "
            "losses cannot be added up, so no budget is left under this name."
        )
    total = sum(losses.values(), Epsilon())
    booking.epsilon = account.rise_for(total)
    if account.unit.delta:
        booking.rho = float(total)
    for analyst, loss in sorted(losses.items()):
        if loss and analyst != OWNER:
            analysts.remember(db, analyst, key)
            booking.analysts[analysts.names(db)[analyst]] = Account(db, key, analyst).rise_for(loss)
        entries.declare(db, dataset=key, analyst=analyst, loss=loss)
    return booking


def _adopt_guarantee(db: Db, key: str, runs: Sequence[data_pb2.RecordedRun]) -> bool:
    """Set a dataset's guarantee to that of its missing runs, if nothing was spent under another.

    Returns whether the runs and the ledger's own spending were all counted for one guarantee. If
    they were not, their losses cannot be added up.
    """
    guarantees = [Guarantee(bool(run.delta), run.person) for run in runs]
    old = datasets.guarantee(db, key)
    if old and Account(db, key, OWNER).tally.plain:
        guarantees.append(old)
    elif runs and guarantees[-1] != old:
        datasets.withdraw(db, key, delta=runs[-1].delta, person=runs[-1].person)
    return len(set(guarantees)) <= 1
