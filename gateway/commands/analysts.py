"""`apex analyst`: the owner's commands to add, list and revoke analysts."""

import click

from apexdp._display import counted
from gateway.connection.owner_client import as_owner
from gateway.connection.session import open_session
from gateway.options import connection_options, format_options, json_option
from gateway.presentation import reports
from gateway.presentation.output import Report, print_json, say, show


@click.group()
@connection_options
def analyst() -> None:
    """Manage who may send queries, and how much they may spend."""


@analyst.command()
@click.argument("name")
@click.option("--dataset", required=True, help="The dataset that they may query.")
@click.option("--budget", required=True, metavar="EPSILON", help="The most they may spend on it.")
@connection_options
@json_option
def add(name: str, dataset: str, budget: str, as_json: bool) -> None:
    """Give NAME an allowance on a dataset, and print a new token.

    An allowance is the most of the dataset's privacy budget that one analyst may spend. If NAME
    exists already, this sets the allowance, and their other tokens keep working.
    """
    with open_session() as session, as_owner(session) as owner:
        token, change = owner.add_analyst(name, dataset, budget)
    allowance = change.budget
    if as_json:
        who = {"name": name, "dataset": dataset, "token": token}
        print_json(who | allowance.to_dict() | change.previous_fields())
    else:
        click.echo(token)
    for sentence in change.sentences("allowance"):
        say(sentence)
    capped = allowance.remaining < (allowance.total - allowance.spent) * (1 - 1e-9)
    left = reports.left(allowance) + ", since the dataset's own budget has no more" * capped
    say(f"For {name} on {dataset}, {left}. The token is shown only this once.")


@analyst.command("list")
@connection_options
@format_options
def list_all(as_json: bool, as_csv: bool) -> None:
    """List every analyst's allowances."""
    with open_session() as session, as_owner(session) as owner:
        found = owner.allowances()
    headers = ("name", "dataset", "total", "spent", "remaining", "status")
    rows = [[each[header] for header in headers] for each in found]
    none = ["There are no analysts yet. Add one with `apex analyst add`."]
    overruns = {each["name"]: int(each["overruns"]) for each in found if each["overruns"]}
    notes = [f"{name} has had {counted(count, 'overrun')}." for name, count in overruns.items()]
    if notes:
        notes.append(
            "An overrun is a query that took longer than its padded time. Too many of them pause "
            "an analyst for an hour, or until you add them again."
        )
    show(
        Report(headers, rows, before=[] if rows else none, after=notes),
        found,
        as_json=as_json,
        as_csv=as_csv,
    )


@analyst.command()
@click.argument("name")
@connection_options
def revoke(name: str) -> None:
    """Cancel all of NAME's tokens and allowances. Their history and charges are kept."""
    with open_session() as session, as_owner(session) as owner:
        owner.revoke(name)
    say(f"{name} can no longer ask anything.")
