"""`apex ledger`: the owner's commands for the ledger, the record of all privacy charges."""

import tempfile
from pathlib import Path

import click

from apexdp import ApexError, InvalidInput
from apexdp._common.files import open_private, sync, try_lock
from apexdp._display import counted, number
from apexdp._errors import excerpt
from apexdp.v1 import owner_pb2
from gateway.connection.owner_client import as_owner
from gateway.connection.session import open_session
from gateway.launch import launcher
from gateway.launch.home import Home
from gateway.options import FILE, connection_options, home_option, json_option, setting
from gateway.presentation.output import Report, print_json, say, show


def _file() -> Path:
    if setting("server"):
        raise InvalidInput("This reads the ledger's file. Run it on the analyzer's machine.")
    return Home.at(setting("home")).ledger


@click.group()
@connection_options
def ledger() -> None:
    """Check, back up, restore and export the ledger. It is the record of what was spent."""


@ledger.command()
@click.argument("file", type=FILE, required=False)
@home_option
@json_option
def verify(file: Path | None, as_json: bool) -> None:
    """Check the ledger, or the backup FILE, and recompute every balance."""
    count = launcher.verify_ledger(file or _file())
    text = f"The ledger is whole, and its balances agree with its {counted(count, 'request')}."
    show(Report(before=[text]), {"status": "ok", "entries": count}, as_json=as_json)


@ledger.command()
@click.argument("file", type=FILE)
@home_option
def backup(file: Path) -> None:
    """Copy the ledger to the new FILE. The services may be running."""
    launcher.back_up_ledger(_file(), file)
    say(f"Backed up to {file}.")


@ledger.command()
@click.argument("file", type=FILE)
@home_option
def restore(file: Path) -> None:
    """Replace the ledger with the backup FILE. The analyzer must be stopped.

    No query is answered until you run `apex ledger resume`. The old ledger is kept in a folder
    beside the new one.
    """
    path = _file()
    with open_private(path.with_suffix(".lock")) as lock:
        if not try_lock(lock):
            raise ApexError(f"An analyzer is using {path}. Stop it first.")
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".restoring") as scratch:
            # Back FILE up instead of copying it. That verifies it and marks it as needing
            # `apex ledger resume`, even if FILE is a plain copy of a ledger.
            draft = Path(scratch, path.name)
            launcher.back_up_ledger(file, draft)
            # A crash leaves a journal, which SQLite would play back into the restored file.
            if old := [each for each in (path, Path(f"{path}-journal")) if each.exists()]:
                kept = Path(tempfile.mkdtemp(dir=path.parent, prefix="replaced-"))
                for each in old:
                    each.rename(kept / each.name)
                say(f"The ledger that was there is now in {kept}.")
            draft.rename(path)
        sync(path.parent)
    say(
        "Restored. Lower again any budget or allowance that was lowered since the backup, and "
        "revoke again anyone who was revoked. Then run `apex ledger resume` to charge what was "
        "spent since."
    )


@ledger.command()
@click.option(
    "--spent",
    multiple=True,
    metavar="DATASET=EPSILON",
    help="What was spent since the backup, if the data service's run log lacks it. May repeat.",
)
@connection_options
@json_option
def resume(spent: tuple[str, ...], as_json: bool) -> None:
    """Charge what was spent since the backup, so that a restored ledger can be used again."""
    stated = {}
    for item in spent:
        dataset, _, epsilon = item.rpartition("=")
        if not dataset or dataset in stated:
            raise InvalidInput(f"Write DATASET=EPSILON, once for each dataset: {excerpt(item)}.")
        stated[dataset] = epsilon
    with open_session() as session, as_owner(session) as owner:
        reply = owner.resume(stated)
    bookings = [
        {
            "dataset": each.dataset,
            "epsilon": each.epsilon,
            "rho": each.rho if each.HasField("rho") else None,
            "runs": each.runs,
            "analysts": dict(sorted(each.analysts.items())),
            "notes": list(each.notes),
        }
        for each in reply.bookings
    ]
    show(_resumed(reply), {"whole": reply.whole, "bookings": bookings}, as_json=as_json)


def _resumed(reply: owner_pb2.ResumeLedgerResponse) -> Report:
    rows = [
        (
            each.dataset,
            each.epsilon,
            each.runs,
            ", ".join(f"{name} {number(loss)}" for name, loss in sorted(each.analysts.items())),
        )
        for each in reply.bookings
    ]
    after = [f"{each.dataset}: {note}" for each in reply.bookings for note in each.notes]
    if not reply.whole:
        after.append(
            "The data service's run log has a gap, for which only your figures were charged. They "
            "count against no allowance."
        )
    after.append(
        "Budgets, allowances and analysts are those of the backup. Set again any total that was "
        "changed since, and revoke again anyone who was revoked."
    )
    headers = ("dataset", "ε charged", "recorded runs", "from allowances")
    return Report(headers, rows, before=["The ledger is in use again."], after=after)


@ledger.command()
@connection_options
def export() -> None:
    """Print the full record as JSON: datasets, budgets, analysts, and every request."""
    with open_session() as session, as_owner(session) as owner, session.client() as client:
        analysts = owner.allowances()
        datasets = [
            dataset.to_dict()
            | {"budget": client.budget(dataset.name).to_dict()}
            | {"history": [entry.to_dict() for entry in client.history(dataset.name)]}
            for dataset in client.datasets()
        ]
    print_json({"datasets": datasets, "analysts": analysts})
