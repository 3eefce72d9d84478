"""Random queries of the whole language get DuckDB's answers through the services, on each engine.

APEX_WORLDS sets the number of random tables, for a longer campaign.
"""

import math
import os
from contextlib import closing
from decimal import Decimal

import pytest

from tests.analyzer_service.language.oracle import EXACTLY, Oracle
from tests.analyzer_service.language.worlds import World
from tests.engines import hosts
from tests.engines.checking import publish
from tests.harness import PLAIN, UNPADDED

WORLDS = int(os.environ.get("APEX_WORLDS", "2"))
QUERIES = {hosts.Files: 20, hosts.InPostgres: 20, hosts.InSpark: 6}  # on each table
TYPES = {"integer": "bigint", "number": "double precision", "category": "text"}


def stored(world):
    """The rows as an engine holds them. Every other missing number is NaN."""

    def cell(value, column, number):
        if value is None and column.kind == "number" and number % 2:
            return math.nan
        return float(value) if isinstance(value, Decimal) else value

    return [
        [cell(value, column, number) for value, column in zip(row, world.own, strict=True)]
        for number, row in enumerate(world.rows)
    ]


@pytest.mark.parametrize("table", range(WORLDS))
def test_answers_agree_with_duckdb(host, services, tmp_path, table):
    seed = 100_000 * (1 + list(QUERIES).index(type(host))) + table  # each engine has its own
    world = World(seed, tmp_path / "world", infinite=True)
    types = {each.name.strip('"'): TYPES.get(each.kind, each.kind) for each in world.own}
    publish(
        services,
        host.put(types, stored(world)),
        world.specs,
        name=world.name,
        epsilon=1e15,
        top=UNPADDED,
        budget=PLAIN * (table % 2),
        more=world.join.replace("z.csv", str(world.path.with_name("z.csv"))),
    )
    with services.client() as client, closing(Oracle(world)) as oracle:
        for number in range(QUERIES[type(host)]):
            analysis = oracle.analysis(100 * seed + number)
            print(analysis.text)
            oracle.check(analysis, client.ask(f"{analysis.text} {EXACTLY}"))
