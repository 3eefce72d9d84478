"""`apex add`: the owner's command to publish or update a dataset."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from apexdp import ApexError
from apexdp._display import counted
from apexdp._errors import excerpt
from apexdp.v1 import owner_pb2, schema_pb2
from gateway.connection.budget_change import BudgetChange
from gateway.connection.owner_client import Owner, as_owner
from gateway.connection.session import open_session
from gateway.dataset_files import reader
from gateway.options import FILE, connection_options, json_option
from gateway.presentation import progress, reports
from gateway.presentation.output import Report, say, show

_POLL_SECONDS = 0.3


@click.command()
@click.argument("file", type=FILE)
@connection_options
@json_option
def add(file: Path, as_json: bool) -> None:
    """Publish the dataset that FILE describes, or update it. What was spent is never reset."""
    request = reader.read(file)
    with (
        progress.shown() as on_progress,
        open_session() as session,
        as_owner(session) as owner,
        _polling_progress(owner, on_progress),
    ):
        reply = owner.add(request)
    dataset = request.dataset
    show(_report(dataset, reply), _content(dataset, reply), as_json=as_json)
    if dataset.HasField("rows") and dataset.rows != reply.report.rows:
        say(f"warning: rows = {dataset.rows} is declared, so shares such as 2% are of that number.")
    if 0 < dataset.rows_at_most < reply.report.rows:
        say(
            f"warning: The table has more rows than rows_at_most = {dataset.rows_at_most}, so "
            "queries may outlast their padded time. Raise it, and add the dataset again."
        )


@contextmanager
def _polling_progress(owner: Owner, on_progress: progress.OnProgress) -> Iterator[None]:
    """While the block runs, poll for the load's progress and pass it to `on_progress`."""
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(_POLL_SECONDS):
            with suppress(ApexError):  # if something is wrong, the call to add reports it
                now = owner.progress()
                if now.stage and not ended.is_set():
                    on_progress(now.stage, now.done if now.HasField("done") else None)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def _report(dataset: schema_pb2.Dataset, reply: owner_pb2.AddDatasetResponse) -> Report:
    """The owner's report: what was loaded, and which cells did not fit the schema."""
    rows = [
        (each.name, each.unreadable, each.outside, ", ".join(map(excerpt, filter(None, examples))))
        for each in reply.report.columns
        if each.unreadable or each.outside
        for examples in [(each.unreadable_example, each.outside_example)]
    ]
    done = "Updated" if reply.updated else "Published"
    size = counted(reply.report.rows, "row")
    change = BudgetChange.of(reply)
    before = [f"{done} {dataset.name} with {size}. ε: {reports.left(change.budget)}."]
    before += [*change.sentences("budget"), *reply.notes]
    if reply.report.dropped:
        before.append(
            f"Dropped {counted(reply.report.dropped, 'row')} with no person, or past a "
            f"person's limit of {dataset.person.max_rows:,}."
        )
    fit = "Unreadable cells count as NULL. Cells outside the schema keep their values."
    after = [fit if rows else "Every cell fits the schema."] if reply.report.columns else []
    after += [*reply.report.notes, "Only you see this report."]
    headers = ("column", "unreadable", "outside the schema", "such as")
    return Report(headers, rows, before, after=after)


def _content(dataset: schema_pb2.Dataset, reply: owner_pb2.AddDatasetResponse) -> dict[str, Any]:
    """The same report for --json, without the example cells."""
    change = BudgetChange.of(reply)
    return {
        "name": dataset.name,
        "updated": reply.updated,
        "rows": reply.report.rows,
        "dropped": reply.report.dropped,
        "notes": [*reply.notes, *reply.report.notes],
        "columns": [
            {"name": each.name, "unreadable": each.unreadable, "outside": each.outside}
            for each in reply.report.columns
        ],
        "budget": change.budget.to_dict(),
    } | change.previous_fields()
