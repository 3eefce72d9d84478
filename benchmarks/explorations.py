"""What whole explorations spend with reuse and regions, beside the paper's plain sum."""

import argparse
import itertools
import json
import math
import random
import re
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.markdown import print_table
from benchmarks.queries import CONFIDENCE
from benchmarks.tables import data_folder, publish
from benchmarks.truth import described
from tests.harness import Cluster

TREE_COST = 62  # ε × α of the paper's binary tree on 100 nested bins, at its best


def disjoint(table, bins, size, error):
    """A query of disjoint bins, and the ε that the paper's Laplace mechanism charges for it."""
    return _asked(table, bins, error), -math.log(1 - CONFIDENCE ** (1 / size)) / error


def cdf(table, column, width, error):
    """100 nested bins, for which the paper's best is its strategy mechanism."""
    bins = ", ".join(f"{column} < {width * step:g}" for step in range(1, 101))
    return _asked(table, bins, error), TREE_COST / error


def _asked(table, bins, error):
    return f"BIN {table} ON COUNT(*) WHERE W = {{{bins}}} ERROR {error} CONFIDENCE {CONFIDENCE}"


def ranges(table, column, points, errors):
    """200 counts, each of one random range of a column, cycling through some errors."""
    draw = random.Random(0)
    for error in itertools.islice(itertools.cycle(errors), 200):
        low, high = sorted(draw.sample(points, 2))
        yield disjoint(table, f"{column} >= {low} AND {column} < {high}", 1, error)


def adult_drill_down(folder):
    yield disjoint("adult", "VALUES(education)", 16, 200)
    for value in described(folder, "adult")["columns"]["education"]["values"]:
        yield disjoint("adult", f"education = '{value}' AND VALUES(occupation)", 14, 200)
        for sex in ("Female", "Male"):
            bins = f"education = '{value}' AND sex = '{sex}' AND HISTOGRAM(age, 10, 100, 10)"
            yield disjoint("adult", bins, 9, 200)


def adult_dashboard():
    for error in sorted([2000, 1000, 500] * 3, reverse=True):
        yield disjoint("adult", "VALUES(education)", 16, error)
        yield disjoint("adult", "VALUES(occupation)", 14, error)
        yield disjoint("adult", "HISTOGRAM(age, 15, 90, 5)", 15, error)
        yield disjoint("adult", "VALUES(race) AND VALUES(sex)", 10, error)
        yield cdf("adult", "capital_gain", 200, error)
        yield cdf("adult", "hours_per_week", 1, error)


def taxi_months():
    """Each month of 2019 in turn: hours, payments, and the tips of the commonest payment."""
    for month in range(1, 13):
        end = f"2019-{month + 1:02}-01" if month < 12 else "2020-01-01"
        then = f"pickup_datetime >= '2019-{month:02}-01' AND pickup_datetime < '{end}'"
        yield disjoint("taxi", f"{then} AND VALUES(EXTRACT(hour FROM pickup_datetime))", 24, 100)
        yield disjoint("taxi", f"{then} AND VALUES(payment_type)", 8, 100)
        tips = f"{then} AND payment_type = 1 AND HISTOGRAM(tip_amount, 0, 20, 1)"
        yield disjoint("taxi", tips, 20, 100)


def taxi_zoom():
    """Every zone roughly, then a few zones at a time, then the same at a smaller error."""
    draw = random.Random(0)
    for error in (800, 400, 200):
        yield disjoint("taxi", "VALUES(pickup_location_id)", 265, error)
        yield cdf("taxi", "trip_distance", 0.2, error)
        for _ in range(10):
            zones = ", ".join(f"pickup_location_id = {x}" for x in draw.sample(range(1, 266), 5))
            yield disjoint("taxi", zones, 5, error)


def built_in(folder):
    return {
        "Adult: drill down": adult_drill_down(folder),
        "Adult: random ranges": ranges("adult", "age", range(17, 91), (200, 400, 800)),
        "Adult: dashboard": adult_dashboard(),
        "Taxi: month by month": taxi_months(),
        "Taxi: zoom in on zones": taxi_zoom(),
        "Taxi: ranges of fares": ranges("taxi", "fare_amount", range(81), (500, 1000, 2000)),
    }


def spent_on(folder, queries):
    """A new dataset's budget after some queries, and how many answers had each `basis`."""
    dataset = re.search(r"\b(?:BIN|FROM)\s+(adult|taxi)\b", queries[0], re.IGNORECASE)[1].lower()
    with tempfile.TemporaryDirectory() as scratch, Cluster(scratch) as cluster:
        publish(cluster, folder, dataset, budget="")
        with cluster.client() as client:
            answers = [client.ask(text) for text in queries]
    return answers[-1].budget, Counter(answer.basis for answer in answers)


def read_explorations(file):
    """For each name in a JSON file, its (text, paper's ε) pairs. A plain text has None for ε."""
    return {
        name: [
            (each, None) if isinstance(each, str) else (each["text"], each["paper_epsilon"])
            for each in listed
        ]
        for name, listed in json.loads(file.read_text(encoding="utf-8")).items()
    }


def table_row(folder, name, queries):
    """Run one exploration. The paper's columns are empty unless every query has a paper's ε."""
    texts, prices = zip(*queries, strict=True)
    budget, bases = spent_on(folder, texts)
    paper = None if None in prices else sum(prices)
    totals = (paper, budget.plain_sum)
    return [
        name,
        len(texts),
        *("" if total is None else f"{total:.3f}" for total in (*totals, budget.spent)),
        *("" if total is None else f"{total / budget.spent:.1f}" for total in totals),
        ", ".join(f"{count} {basis}" for basis, count in bases.most_common()),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--file",
        type=Path,
        help="JSON: for each name, a list of query texts, or of {text, paper_epsilon}",
    )
    file, folder = parser.parse_args().file, data_folder()
    explorations = read_explorations(file) if file else built_in(folder)
    rows = [table_row(folder, name, queries) for name, queries in explorations.items()]
    ratios = ["Paper / spent", "Plain sum / spent"]
    header = ["Exploration", "Queries", "Paper", "Plain sum", "Spent", *ratios, "Answers"]
    print_table("ε spent on whole explorations", header, rows)


if __name__ == "__main__":
    main()
