"""Random SELECT queries through the services, against plain DuckDB.

APEX_WORLDS sets the number of random tables, for a longer campaign.
"""

import os
from dataclasses import replace

import pytest

from tests.analyzer_service.language.selects import check, random_select
from tests.analyzer_service.language.worlds import World
from tests.harness import PLAIN

WORLDS, QUERIES = int(os.environ.get("APEX_WORLDS", "6")), 40


@pytest.mark.parametrize("seed", range(WORLDS))
def test_answers_agree_with_duckdb(cluster, client, tmp_path, seed):
    world = World(seed, tmp_path / "world", PLAIN if seed % 2 else "")
    cluster.add(world.path)
    for number in range(QUERIES):
        query = random_select(world, seed * QUERIES + number)
        print(query.text)
        check(world, query, client.ask(query.text))


def test_an_ignored_clause_would_be_noticed(cluster, client, tmp_path):
    world = World(0, tmp_path / "world", PLAIN)
    cluster.add(world.path)
    ignoring = {
        "WHERE": lambda query: replace(query, where="TRUE"),
        "JOIN": lambda query: replace(query, source=world.source()),
        "HAVING": lambda query: replace(query, threshold=-1000),
        "LIMIT": lambda query: replace(query, limit=query.limit and 1000),
        "ORDER BY": lambda query: replace(query, order=[]),
    }
    for seed in range(200):
        query = random_select(world, seed)
        answer = client.ask(query.text)
        for clause, without in list(ignoring.items()):
            try:
                check(world, without(query), answer)
            except AssertionError:
                del ignoring[clause]
        if not ignoring:
            break
    assert not ignoring
