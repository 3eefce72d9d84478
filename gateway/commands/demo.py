"""`apex demo`: example queries on a generated table, in a temporary home."""

import tempfile
from pathlib import Path

import click

from apexdp import ApexError, QueryDenied
from gateway.commands import sample_table
from gateway.connection.owner_client import as_owner
from gateway.connection.session import local_session
from gateway.dataset_files import reader
from gateway.launch.home import Home
from gateway.options import FILE
from gateway.presentation import reports
from gateway.presentation.output import say

_EXAMPLES = (
    (
        "How many visits, by age?",
        "BIN visits ON COUNT(*) WHERE W = {HISTOGRAM(age, 0, 100, 20)} ERROR 200",
    ),
    (
        "Which wards had more than 7,500 visits?",
        "SELECT ward FROM visits GROUP BY ward HAVING COUNT(*) > 7500 ERROR 200",
    ),
    (
        "Which three lengths of stay are the most common?",
        "SELECT nights FROM visits GROUP BY nights ORDER BY COUNT(*) DESC LIMIT 3 ERROR 200",
    ),
    (
        "How many nights were spent in each ward?",
        "SELECT ward, SUM(nights) FROM visits GROUP BY ward ERROR 2000",
    ),
    (
        "How old are the insured and the others, on average?",
        "SELECT insured, AVG(age) FROM visits GROUP BY insured ERROR 1 MIN COUNT 5000",
    ),
    (
        "What does a typical visit cost?",
        "SELECT MEDIAN(cost) FROM visits ERROR 200",
    ),
    (
        "What can 5% of the budget tell about the cost of a night in each ward?",
        "SELECT ward, COUNT(*) AS stays, SUM(cost) / SUM(nights) AS per_night FROM visits "
        "WHERE nights > 0 GROUP BY ward SPEND 5%",
    ),
    (
        "How many patients aged 99 stayed in oncology, almost exactly?",
        "SELECT COUNT(*) FROM visits WHERE age = 99 AND ward = 'oncology' ERROR 1",
    ),
)


def _temporary_folder() -> str:
    """TMPDIR, or /tmp if DuckDB cannot use that path. It needs valid Unicode, with no `?`."""
    usual = tempfile.gettempdir()
    return usual if usual.isprintable() and "?" not in usual else "/tmp"


@click.command()
@click.option(
    "--write", type=FILE, metavar="FOLDER", help="Only save the table and its dataset file."
)
def demo(write: Path | None) -> None:
    """Run example queries on a generated table. The last one is denied, to show the budget."""
    if write:
        file = sample_table.write(write)
        say(f"Wrote {sample_table.ROWS:,} visits. Publish them with: apex add {file}")
        return
    with tempfile.TemporaryDirectory(prefix="apex-demo-", dir=_temporary_folder()) as scratch:
        described = sample_table.write(Path(scratch))
        with local_session(Home.at(Path(scratch, "home"))) as session, session.client() as client:
            with as_owner(session) as owner:
                total = owner.add(reader.read(described)).budget.total
            size = f"{sample_table.ROWS:,} generated visits"
            click.echo(f"An owner published {size}, with a budget of ε = {total:g}.")
            for question, query in _EXAMPLES:
                click.echo(f'\n{click.style(question, bold=True)}\n$ apex ask "{query}"\n')
                try:
                    click.echo(reports.of_answer(client.ask(query)).as_text())
                except QueryDenied as denial:
                    click.echo(str(denial))
                    return
    raise ApexError("The last query should have been denied.")
