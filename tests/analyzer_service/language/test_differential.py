"""Random SELECT queries against plain DuckDB.

The field `bins` is checked through the services. The whole language is checked in this process,
and by `tests/engines/test_random_queries.py` on each engine.

APEX_WORLDS sets the number of random tables, for a longer campaign.
"""

import os
import random
import re
from contextlib import closing
from dataclasses import replace

import pytest

from tests.analyzer_service.language.oracle import EXACTLY, SURE, Oracle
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


@pytest.mark.parametrize("seed", range(max(WORLDS // 3, 1)))
def test_noisy_answers_never_fail_and_their_intervals_hold_the_truth(tmp_path, seed):
    world = World(seed, tmp_path / "world", "delta = 1e-6" * (seed % 2), infinite=True)
    draw, intervals = random.Random(seed), 0
    with closing(Oracle(world)) as oracle:
        for number in range(16):
            by_error = number % 2
            analysis = oracle.analysis(100 * seed + number, by_error=by_error)
            accuracy = f"SPEND {draw.choice([0.01, 1, 30, 300, 3000, 30000])} {SURE}"
            if by_error:
                accuracy = f"ERROR {draw.choice([0.3, 1, 2.5, 10, 1000])} {SURE}"
                accuracy += f" MIN COUNT {draw.choice([2, 5, 50])}" * analysis.averaged
            print(analysis.text, accuracy)
            intervals += oracle.check_intervals(analysis, oracle.ask(f"{analysis.text} {accuracy}"))
    assert intervals > 16


# Changes to a query that must each change some answer: a pattern, and what replaces it.
MISTAKES = {
    r"\(DISTINCT ": "(",
    r" FILTER \(WHERE ": " FILTER (WHERE TRUE OR ",
    r" HAVING ": " HAVING TRUE OR ",
    r" LEFT JOIN ": " JOIN ",
    r" DESC\b": "",
    r" LIMIT \d": " LIMIT 99",
    r"\b(VAR|STDDEV|COVAR)_POP": r"\1_SAMP",
    r"\bROLLUP \(": "GROUPING SETS (",
}


def test_a_wrong_answer_would_be_noticed(tmp_path):
    unnoticed = dict(MISTAKES)
    with closing(Oracle(World(0, tmp_path / "world", PLAIN, infinite=True))) as oracle:
        for seed in range(200):
            analysis = oracle.analysis(seed)
            for pattern in [each for each in unnoticed if re.search(each, analysis.text)]:
                wrong = re.sub(pattern, unnoticed[pattern], analysis.text)
                answer = oracle.ask(f"{wrong} {EXACTLY}")
                try:
                    oracle.check(analysis, answer)
                except AssertionError:
                    del unnoticed[pattern]
            if not unnoticed:
                break
    assert not unnoticed


def test_a_wrong_interval_would_be_noticed(tmp_path):
    """Each answer is about the rows that the look-up table has, and the truth is about all."""
    noticed = 0
    with closing(Oracle(World(0, tmp_path / "world", PLAIN, infinite=True))) as oracle:
        for analysis in map(oracle.analysis, range(8)):
            answer = oracle.ask(f"{analysis.text.replace(' LEFT JOIN ', ' JOIN ')} SPEND 1e4")
            try:
                oracle.check_intervals(analysis, answer)
            except AssertionError:
                noticed += 1
    assert noticed
