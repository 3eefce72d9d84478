"""apex ledger."""

import tempfile
from pathlib import Path

import click

from apexdp import ApexError, InvalidInput
from apexdp._display import counted
from apexdp._errors import excerpt
from apexdp._files import open_private, sync, try_lock
from gateway import launcher
from gateway.home import Home
from gateway.options import FILE, in_home, json_option, reaching, setting
from gateway.output import Report, print_json, say, show
from gateway.owner_client import as_owner
from gateway.session import opened


def _file() -> Path:
    if setting("server"):
        raise InvalidInput("This reads the ledger's file. Run it on the analyzer's machine.")
    return Home.at(setting("home")).ledger


@click.group()
@reaching
def ledger() -> None:
    """Check, back up, restore and export the record of what was spent."""


@ledger.command()
@click.argument("file", type=FILE, required=False)
@in_home
@json_option
def verify(file: Path | None, as_json: bool) -> None:
    """Check the ledger, or the backup FILE, and work out every balance again."""
    count = launcher.verify_ledger(file or _file())
    text = f"The ledger is whole, and its balances agree with its {counted(count, 'request')}."
    show(Report(before=[text]), {"status": "ok", "entries": count}, as_json=as_json)


@ledger.command()
@click.argument("file", type=FILE)
@in_home
def backup(file: Path) -> None:
    """Copy the ledger to the new FILE. The services may be running."""
    launcher.back_up_ledger(_file(), file)
    say(f"Backed up to {file}.")


@ledger.command()
@click.argument("file", type=FILE)
@in_home
def restore(file: Path) -> None:
    """Put the backup FILE in the ledger's place. The analyzer must be stopped.

    It serves nothing until `apex ledger resume`. The ledger that it replaces is kept beside it.
    """
    path = _file()
    with open_private(path.with_suffix(".lock")) as lock:
        if not try_lock(lock):
            raise ApexError(f"An analyzer is using {path}. Stop it first.")
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".restoring") as scratch:
            # A backup of it is checked and held, even if FILE is a plain copy of a ledger.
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
    say("Restored. State what was spent since the backup with `apex ledger resume`.")


@ledger.command()
@click.option(
    "--spent",
    multiple=True,
    metavar="DATASET=EPSILON",
    help="The most that can have been spent since the backup. Repeat it for every dataset.",
)
@reaching
def resume(spent: tuple[str, ...]) -> None:
    """Let a restored ledger serve again."""
    stated = {}
    for item in spent:
        dataset, _, epsilon = item.rpartition("=")
        if not dataset or dataset in stated:
            raise InvalidInput(f"Write DATASET=EPSILON, once for each dataset: {excerpt(item)}.")
        stated[dataset] = epsilon
    with opened() as session, as_owner(session) as owner:
        owner.resume(stated)
    say(
        "The ledger serves again. Its analysts are those of the backup: check `apex analyst "
        "list`, and revoke again anyone who was revoked since."
    )


@ledger.command()
@reaching
def export() -> None:
    """Print the full record as JSON: datasets, budgets, analysts, and every request."""
    with opened() as session, as_owner(session) as owner, session.client() as client:
        analysts = owner.allowances()
        datasets = [
            dataset.to_dict()
            | {"budget": client.budget(dataset.name).to_dict()}
            | {"history": [entry.to_dict() for entry in client.history(dataset.name)]}
            for dataset in client.datasets()
        ]
    print_json({"datasets": datasets, "analysts": analysts})
