"""The commands for analysts and owners alike: list datasets, price and ask queries, see budgets."""

from dataclasses import replace

import click

from apexdp import QueryDenied
from gateway.connection.session import open_client, open_session
from gateway.options import connection_options, format_options
from gateway.presentation import reports
from gateway.presentation.output import print_json, say, show
from gateway.queries import settings, suggestions
from gateway.text_files import piped

# A query may start with a comment, which looks like an option.
_QUERY_COMMAND = {"ignore_unknown_options": True}

_independent = click.option(
    "--independent",
    is_flag=True,
    help="Draw new noise at the full price, and reuse no stored answer.",
)


def _text(query: str) -> str:
    """The query's text, read from standard input if the argument is "-"."""
    if query.startswith("-") and query != "-" and "\n" not in query:
        raise click.NoSuchOption(query)
    return piped("The query") if query == "-" else query


@click.command()
@connection_options
@format_options
def datasets(as_json: bool, as_csv: bool) -> None:
    """List the datasets that you may query."""
    with open_client() as client:
        found = client.datasets()
    content = [dataset.to_dict() for dataset in found]
    show(reports.of_datasets(found), content, as_json=as_json, as_csv=as_csv)


@click.command()
@click.argument("dataset")
@connection_options
@format_options
def describe(dataset: str, as_json: bool, as_csv: bool) -> None:
    """Show the public schema of DATASET. It also suggests queries, with their prices."""
    with open_client() as client:
        found = client.describe(dataset)
        first = [] if as_csv else suggestions.suggested(client, found)
        more = [] if as_csv or as_json else suggestions.summaries(client, found)
    content = found.to_dict() | {"suggestions": [each.to_dict() for each in first]}
    show(reports.of_dataset(found, first + more), content, as_json=as_json, as_csv=as_csv)


@click.command(context_settings=_QUERY_COMMAND)
@click.argument("query")
@_independent
@connection_options
@format_options
def quote(query: str, independent: bool, as_json: bool, as_csv: bool) -> None:
    """Show what QUERY would cost under every mechanism. This is free.

    If QUERY is -, it is read from standard input.
    """
    text = _text(query)
    with open_client() as client:
        found = client.quote(settings.after_leading(text, client), independent=independent)
    show(reports.of_quote(found), found.to_dict(), as_json=as_json, as_csv=as_csv)


@click.command(context_settings=_QUERY_COMMAND)
@click.argument("query")
@click.option(
    "--spend", type=float, metavar="EPSILON", help="Find the smallest ERROR for this cost."
)
@click.option(
    "--error",
    "errors",
    type=float,
    multiple=True,
    metavar="N",
    help="Price this ERROR. May be repeated.",
)
@_independent
@connection_options
@format_options
def advise(
    query: str,
    spend: float | None,
    errors: tuple[float, ...],
    independent: bool,
    as_json: bool,
    as_csv: bool,
) -> None:
    """Show what QUERY would cost at several values of ERROR. This is free.

    QUERY may leave out its ERROR, unless it is an average. If QUERY is -, it is read from standard
    input.
    """
    text = _text(query)
    with open_client() as client:
        text = settings.after_leading(text, client)
        found = suggestions.advice(
            client, query=text, errors=errors, spend=spend, independent=independent
        )
    show(reports.of_advice(found, spend), found.to_dict(), as_json=as_json, as_csv=as_csv)


@click.command(context_settings=_QUERY_COMMAND)
@click.argument("query")
@click.option("--mechanism", metavar="NAME", help="Run this mechanism, not the cheapest.")
@click.option("--request-id", metavar="ID", help="Repeating an id returns its first outcome, free.")
@click.option("--rows", is_flag=True, help="Print the rows as CSV, even if the query has bins.")
@click.option("--intervals", is_flag=True, help="The same, with the ends of each interval.")
@_independent
@connection_options
@format_options
def ask(
    query: str,
    mechanism: str | None,
    request_id: str | None,
    rows: bool,
    intervals: bool,
    independent: bool,
    as_json: bool,
    as_csv: bool,
) -> None:
    """Answer QUERY, and charge its cost to your budget.

    If QUERY is -, it is read from standard input.

    \b
    Example:
      apex ask "SELECT ward, COUNT(*) FROM visits GROUP BY ward ERROR 200"
      apex ask "SELECT ward, COUNT(*), AVG(age) FROM visits GROUP BY ward SPEND 2%"
    """
    if as_json and (rows or intervals):
        raise click.UsageError("--rows and --intervals print CSV. --json has both already.")
    text = _text(query)
    with open_client() as client:
        text = settings.after_leading(text, client)
        try:
            answer = client.ask(
                text, mechanism=mechanism, request_id=request_id, independent=independent
            )
        except QueryDenied as denial:
            if as_json:
                print_json(denial.to_dict())
            raise
        if as_json:
            print_json(answer.to_dict())
        elif as_csv or rows or intervals:
            whole = rows or intervals
            table = (
                answer.rows_to_csv(intervals=intervals) if whole else reports.csv_of_answer(answer)
            )
            click.echo(table, nl=False)
            say("\n".join(reports.about_answer(answer)))
        else:
            click.echo(reports.of_answer(answer).as_text())


@click.command()
@click.argument("dataset")
@click.option("--set", "total", metavar="EPSILON", help="Owner only: change the total.")
@connection_options
@format_options
def budget(dataset: str, total: str | None, as_json: bool, as_csv: bool) -> None:
    """Show what is spent and what is left of DATASET's privacy budget."""
    changed: list[str] = []
    if total is None:
        with open_client() as client:
            found = client.budget(dataset)
        content = found.to_dict()
    else:
        from gateway.connection.owner_client import as_owner

        with open_session() as session, as_owner(session) as owner:
            change = owner.set_budget(dataset, total)
        found, content = change.budget, change.budget.to_dict() | change.previous_fields()
        changed = change.sentences("budget")
    report = replace(reports.of_budget(found), before=changed)
    if as_csv and changed:
        say("\n".join(changed))
    show(report, content, as_json=as_json, as_csv=as_csv)


@click.command()
@click.argument("dataset")
@connection_options
@format_options
def history(dataset: str, as_json: bool, as_csv: bool) -> None:
    """List your queries on DATASET with their outcomes. The owner sees everyone's."""
    with open_client() as client:
        found = client.history(dataset)
    content = [entry.to_dict() for entry in found]
    show(reports.of_history(found, whole=as_csv), content, as_json=as_json, as_csv=as_csv)
