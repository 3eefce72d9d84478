"""The commands that both analysts and owners use."""

from dataclasses import replace

import click

from apexdp import QueryDenied
from gateway.connection.session import connected, opened
from gateway.options import formats, reaching
from gateway.presentation import reports
from gateway.presentation.output import print_json, say, show
from gateway.queries import suggestions
from gateway.text_files import piped

# A query may start with a comment, which looks like an option.
_QUERY_COMMAND = {"ignore_unknown_options": True}

_independent = click.option(
    "--independent",
    is_flag=True,
    help="New noise at the full price, shared with no earlier answer.",
)


def _text(query: str) -> str:
    if query.startswith("-") and query != "-" and "\n" not in query:
        raise click.NoSuchOption(query)
    return piped("The query") if query == "-" else query


@click.command()
@reaching
@formats
def datasets(as_json: bool, as_csv: bool) -> None:
    """List the datasets that you may ask about."""
    with connected() as client:
        found = client.datasets()
    content = [dataset.to_dict() for dataset in found]
    show(reports.of_datasets(found), content, as_json=as_json, as_csv=as_csv)


@click.command()
@click.argument("dataset")
@reaching
@formats
def describe(dataset: str, as_json: bool, as_csv: bool) -> None:
    """Show the public schema of DATASET, and first questions with their prices."""
    with connected() as client:
        found = client.describe(dataset)
        first = [] if as_csv else suggestions.suggested(client, found)
    content = found.to_dict() | {"suggestions": [each.to_dict() for each in first]}
    show(reports.of_dataset(found, first), content, as_json=as_json, as_csv=as_csv)


@click.command(context_settings=_QUERY_COMMAND)
@click.argument("query")
@_independent
@reaching
@formats
def quote(query: str, independent: bool, as_json: bool, as_csv: bool) -> None:
    """Price QUERY under every mechanism, for nothing. - reads it from standard input."""
    text = _text(query)
    with connected() as client:
        found = client.quote(text, independent=independent)
    show(reports.of_quote(found), found.to_dict(), as_json=as_json, as_csv=as_csv)


@click.command(context_settings=_QUERY_COMMAND)
@click.argument("query")
@click.option("--spend", type=float, metavar="EPSILON", help="Find the least ERROR that this buys.")
@click.option(
    "--error", "errors", type=float, multiple=True, metavar="N", help="Price this. May be repeated."
)
@_independent
@reaching
@formats
def advise(
    query: str,
    spend: float | None,
    errors: tuple[float, ...],
    independent: bool,
    as_json: bool,
    as_csv: bool,
) -> None:
    """Show what accuracy costs for QUERY, for nothing.

    Only an average needs its ERROR. - reads QUERY from standard input.
    """
    text = _text(query)
    with connected() as client:
        found = suggestions.advice(
            client, query=text, errors=errors, spend=spend, independent=independent
        )
    show(reports.of_advice(found, spend), found.to_dict(), as_json=as_json, as_csv=as_csv)


@click.command(context_settings=_QUERY_COMMAND)
@click.argument("query")
@click.option("--mechanism", metavar="NAME", help="Run this one, not the cheapest.")
@click.option("--request-id", metavar="ID", help="The same id again returns the stored outcome.")
@_independent
@reaching
@formats
def ask(
    query: str,
    mechanism: str | None,
    request_id: str | None,
    independent: bool,
    as_json: bool,
    as_csv: bool,
) -> None:
    """Answer QUERY and pay for it. - reads it from standard input.

    \b
    Example:
      apex ask "SELECT ward, COUNT(*) FROM visits GROUP BY ward ERROR 200"
    """
    text = _text(query)
    with connected() as client:
        try:
            answer = client.ask(
                text, mechanism=mechanism, request_id=request_id, independent=independent
            )
        except QueryDenied as denial:
            if as_json:
                print_json(denial.to_dict())
            raise
        report = reports.of_answer(answer)
        show(report, answer.to_dict(), as_json=as_json, as_csv=as_csv)
        if as_csv:
            say("\n".join(report.after))


@click.command()
@click.argument("dataset")
@click.option("--set", "total", metavar="EPSILON", help="Owner only: change the total.")
@reaching
@formats
def budget(dataset: str, total: str | None, as_json: bool, as_csv: bool) -> None:
    """Show what is left to spend on DATASET."""
    changed: list[str] = []
    if total is None:
        with connected() as client:
            found = client.budget(dataset)
        content = found.to_dict()
    else:
        from gateway.connection.owner_client import as_owner

        with opened() as session, as_owner(session) as owner:
            change = owner.set_budget(dataset, total)
        found, content = change.budget, change.budget.to_dict() | change.previous_fields()
        changed = change.sentences("budget")
    report = replace(reports.of_budget(found), before=changed)
    if as_csv and changed:
        say("\n".join(changed))
    show(report, content, as_json=as_json, as_csv=as_csv)


@click.command()
@click.argument("dataset")
@reaching
@formats
def history(dataset: str, as_json: bool, as_csv: bool) -> None:
    """List your questions about DATASET with their outcomes. The owner sees everyone's."""
    with connected() as client:
        found = client.history(dataset)
    content = [entry.to_dict() for entry in found]
    show(reports.of_history(found, whole=as_csv), content, as_json=as_json, as_csv=as_csv)
