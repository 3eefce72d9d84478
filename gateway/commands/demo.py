"""apex demo."""

import csv
import random
import tempfile
from pathlib import Path

import click

from apexdp import ApexError, QueryDenied
from gateway import dataset_file, reports
from gateway.home import Home
from gateway.owner_client import as_owner
from gateway.session import local

_ROWS = 50_000
_WARDS = {"emergency": 9, "surgery": 5, "cardiology": 4, "maternity": 3, "oncology": 1}
_DATASET_FILE = f"""
name = "visits"
source = {{ path = "visits.csv" }}
budget = {{ epsilon = 0.25 }}

[columns]
age = {{ type = "integer", min = 0, max = 100 }}
ward = {{ type = "category", values = {list(_WARDS)} }}
nights = {{ type = "integer", min = 0, max = 30 }}
"""
_BINS = "BIN visits ON COUNT(*) WHERE W ="
_STEPS = (
    ("How many visits, by age?", f"{_BINS} {{HISTOGRAM(age, 0, 100, 20)}} ERROR 200"),
    (
        "Which wards had more than 7,500 visits?",
        f"{_BINS} {{VALUES(ward)}} HAVING COUNT(*) > 7500 ERROR 200",
    ),
    (
        "Which three lengths of stay are the most common?",
        f"{_BINS} {{VALUES(nights)}} ORDER BY COUNT(*) LIMIT 3 ERROR 200",
    ),
    (
        "How many patients aged 99 stayed in oncology, almost exactly?",
        f"{_BINS} {{age = 99 AND ward = 'oncology'}} ERROR 2",
    ),
)


@click.command()
def demo() -> None:
    """Ask one query of each kind about a generated table, then run into a denial."""
    with tempfile.TemporaryDirectory(prefix="apex-demo-") as scratch:
        folder = Path(scratch)
        _write_visits(folder / "visits.csv")
        (folder / "visits.toml").write_text(_DATASET_FILE, encoding="utf-8")
        with local(Home.at(folder / "home")) as session, session.client() as client:
            with as_owner(session) as owner:
                owner.add(dataset_file.read(folder / "visits.toml"))
            click.echo(f"An owner published {_ROWS:,} generated visits, with a budget of ε = 0.25.")
            for question, query in _STEPS:
                click.echo(f'\n{click.style(question, bold=True)}\n$ apex ask "{query}"\n')
                try:
                    click.echo(reports.of_answer(client.ask(query)).as_text())
                except QueryDenied as denial:
                    click.echo(str(denial))
                    return
    raise ApexError("The last query should have been denied.")


def _write_visits(path: Path) -> None:
    draw = random.Random(0)
    wards = draw.choices(list(_WARDS), list(_WARDS.values()), k=_ROWS)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["age", "ward", "nights"])
        writer.writerows(
            (int(draw.triangular(0, 100, 65)), ward, min(int(draw.gammavariate(2, 2)), 30))
            for ward in wards
        )
