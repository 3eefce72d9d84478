"""A generated table of hospital visits, for the demo and the manual. Nobody in it is real."""

import csv
import json
import random
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

from apexdp import InvalidInput
from apexdp._common.files import private_folder

ROWS = 50_000

_WARDS = {"emergency": 9, "surgery": 5, "cardiology": 4, "maternity": 3, "oncology": 1}
_REASONS = ("chest pain", "fall", "fever", "check-up", "back pain", "short of breath")
DATASET_FILE = f"""\
name = "visits"

[source]
path = "visits.csv"

[budget]
epsilon = 1.0

[columns]
age = {{ type = "integer", min = 0, max = 100 }}
ward = {{ type = "category", values = {json.dumps(list(_WARDS))} }}
nights = {{ type = "integer", min = 0, max = 30 }}
cost = {{ type = "number", min = 0, max = 20000 }}
insured = {{ type = "boolean" }}
day = {{ type = "date", min = 2024-01-01, max = 2025-12-31 }}
reason = {{ type = "text" }}
"""


def write(folder: Path) -> Path:
    """Write visits.csv and its dataset file to a folder, and return the dataset file's path."""
    table, described = private_folder(folder) / "visits.csv", folder / "visits.toml"
    for path in (table, described):
        if path.exists():
            raise InvalidInput(f"{path} exists already. Choose another folder.")
    with table.open("x", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["patient_id", "age", "ward", "nights", "cost", "insured", "day", "reason"])
        writer.writerows(_visits())
    described.write_text(DATASET_FILE, encoding="utf-8")
    return described


def _visits() -> Iterator[tuple[object, ...]]:
    draw = random.Random(0)
    patients = [(int(draw.triangular(0, 100, 65)), draw.random() < 0.8) for _ in range(ROWS)]
    for ward in draw.choices(list(_WARDS), list(_WARDS.values()), k=ROWS):
        patient, nights = draw.randrange(ROWS), min(int(draw.gammavariate(2, 2)), 30)
        age, insured = patients[patient]
        cost = min(round((nights + 1) * draw.uniform(200, 900), 2), 20_000)
        day = date(2024, 1, 1) + timedelta(draw.randrange(731))
        cover = "yes" if insured else "no"
        yield f"P{patient:05}", age, ward, nights, cost, cover, day, draw.choice(_REASONS)
