"""The owner's part: sample labelled pairs, half of them matches, and write their dataset file."""

import argparse
import csv
import random
from pathlib import Path

from examples.entity_resolution.cleaner import ATTRIBUTES


def write_sample(source: Path, size: int, target: Path, budget: str = "epsilon = 1.0") -> None:
    """`target` is the dataset file. The dataset and its CSV are named after it."""
    with source.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    draw, label = random.Random(0), header.index("label")
    with target.with_suffix(".csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        for value in "01":
            writer.writerows(draw.sample([row for row in rows if row[label] == value], size // 2))
    # The year is text, so that every similarity applies to every attribute.
    columns = "".join(
        f'{side}_{name} = {{ type = "text" }}\n'
        for side in ("left", "right")
        for name in ATTRIBUTES
    )
    target.write_text(
        f'name = "{target.stem}"\n\n[source]\npath = "{target.stem}.csv"\n\n[budget]\n{budget}\n\n'
        f'[columns]\n{columns}label = {{ type = "integer", min = 0, max = 1 }}\n',
        encoding="utf-8",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="a CSV of labelled pairs")
    parser.add_argument("target", type=Path, help="the dataset file to write")
    parser.add_argument("--size", type=int, default=4000)
    given = parser.parse_args()
    try:
        write_sample(given.source, given.size, given.target)
    except (OSError, ValueError) as error:
        parser.error(f"cannot sample {given.size} pairs from {given.source}: {error}")
