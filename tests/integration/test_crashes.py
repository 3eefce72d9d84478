"""SIGKILL at random moments, under concurrent clients. APEX_KILLS=200 makes it a long run.

The kills are shared out between the settings of reuse and regions. Choose some with -k.
"""

import itertools
import os
import random
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

import pytest

import apexdp
from apexdp import QueryDenied, QueryForfeited, Unavailable
from tests.compiling import bin_query
from tests.harness import PLAIN, SERVICES, Cluster

KILLS = int(os.environ.get("APEX_KILLS", "20"))
COLUMNS = dict.fromkeys(("age", "ward"), 'type = "integer", min = 0, max = 100')
WARDS = range(4)
ANALYSTS = ("ann", "bob")
CLIENTS_EACH = 3
ROUNDING = 1e-9  # the ledger is exact, but shows its figures as doubles


class Asker:
    """One client. It sends each id until it has an outcome, and often sends old ids again."""

    def __init__(self, cluster, name, token, datasets, requests, stopping):
        self.client = apexdp.connect(cluster.address(), token=token, retry_for=0)
        self.name, self.datasets, self.requests, self.stopping = name, datasets, requests, stopping
        self.outcomes = []
        self.broken_calls = 0

    def run(self, numbers):
        with self.client:
            while not self.stopping.is_set():
                if self.requests and random.random() < 0.25:
                    request = random.choice(self.requests[-5:] + self.requests[:1])
                else:
                    self.requests.append(request := self._new(next(numbers)))
                self.outcomes.append((request[0], self._outcome(*request)))
                time.sleep(random.uniform(0, 0.02))

    def _new(self, number):
        """Some read every ward and some read one. Some are shared, at more than one accuracy."""
        edge = random.choice([100, 101 + number, 101 + number])
        where = random.choice(["", f" AND ward = {random.choice(WARDS)}"])
        bins = f"age < {edge}{where}, age >= {edge}{where}"
        tail = random.choice(["", "HAVING COUNT(*) > 90"]) + f" ERROR {random.randint(25, 35)}"
        return f"id{number}", bin_query(bins, tail, random.choice(self.datasets))

    def _outcome(self, request_id, text):
        deadline = time.monotonic() + 90
        while time.monotonic() < deadline:
            try:
                answer = self.client.ask(text, request_id=request_id)
            except Unavailable:
                self.broken_calls += 1
                time.sleep(0.1)
                continue
            except QueryDenied:
                return "denied", 0, None
            except QueryForfeited:
                return "forfeited", None, None
            assert answer.budget.spent <= answer.budget.total
            return "settled", answer.epsilon, tuple(answer.bins)
        raise TimeoutError(request_id)


def kill_at_random(cluster, askers, kills):
    for _ in range(kills):
        # Wait until answers flow again, so that every kill lands among running queries.
        wanted, deadline = sum(len(each.outcomes) for each in askers) + 6, time.monotonic() + 120
        while sum(len(each.outcomes) for each in askers) < wanted:
            assert time.monotonic() < deadline, "The services did not recover."
            time.sleep(0.01)
        time.sleep(random.uniform(0, 0.2))
        service = random.choices(SERVICES, weights=(1, 3, 6))[0]
        cluster.kill(service)
        cluster.start(service)


def check_balance(budget, history, settings):
    """It is at least what the rows of one ward lost, and at most the sum of all charges."""
    plain_sum = sum(entry.epsilon for entry in history)
    worst = max(
        sum(e.epsilon for e in history if "ward" not in e.query or f"ward = {ward}" in e.query)
        for ward in WARDS
    )
    least = plain_sum if settings == PLAIN or "regions" in settings else worst
    assert least * (1 - ROUNDING) <= budget.spent <= plain_sum * (1 + ROUNDING)
    assert budget.spent <= budget.total


SWITCHES = PLAIN.splitlines()
SETTINGS = {
    "_".join(f"no_{line.split()[0]}" for line in off) or "default": "\n".join(off)
    for size in range(len(SWITCHES) + 1)
    for off in itertools.combinations(SWITCHES, size)
}


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_no_kill_loses_a_charge_or_repeats_one(tmp_path, settings):
    kills = -(-KILLS // len(SETTINGS))
    with Cluster(tmp_path) as cluster:
        rows = [[age, age % len(WARDS)] for age in range(100)]
        # One budget lasts for the whole test. The other runs out partway, and one allowance runs
        # out before that.
        ample = cluster.publish(COLUMNS, rows, epsilon=1e9, budget=settings)
        tight = cluster.publish(COLUMNS, rows, epsilon=kills / 10, budget=settings)
        stopping, numbers, askers = threading.Event(), itertools.count(), []
        tokens = {"owner": cluster.token()}
        for name, share in zip(ANALYSTS, (0.3, 0.9), strict=True):
            cluster.analyst(name, ample, 1e9)
            tokens[name], requests = cluster.analyst(name, tight, share * kills / 10), []
            askers += [
                Asker(cluster, name, tokens[name], (ample, tight), requests, stopping)
                for _ in range(CLIENTS_EACH)
            ]
        with ThreadPoolExecutor(len(askers)) as pool:
            running = [pool.submit(asker.run, numbers) for asker in askers]
            try:
                kill_at_random(cluster, askers, kills)
            finally:
                stopping.set()
                for each in running:
                    each.result()
        cluster.kill("analyzer")  # what is checked below was on disk
        cluster.start("analyzer")
        histories = defaultdict(list)
        for (name, token), dataset in itertools.product(tokens.items(), (ample, tight)):
            with cluster.client(token) as client:
                histories[name] += (history := client.history(dataset))
                check_balance(client.budget(dataset), history, settings)
        verified = cluster.apex("ledger", "verify")
    assert verified.returncode == 0, verified.stderr

    received = defaultdict(set)
    for asker in askers:
        for request_id, outcome in asker.outcomes:
            received[asker.name, request_id].add(outcome)
    stored = defaultdict(list)
    for name in ANALYSTS:
        for entry in histories[name]:
            if entry.state == "released":
                assert entry.epsilon == 0
            else:
                stored[name, entry.request_id].append(entry)
    assert stored.keys() == received.keys()
    for key, outcomes in received.items():
        assert len(outcomes) == 1, f"{key} got two outcomes"
        assert len(stored[key]) == 1, f"{key} was charged twice"
        ((state, epsilon, bins),), (entry,) = outcomes, stored[key]
        assert entry.state == state
        assert entry.epsilon == (entry.epsilon_upper if state == "forfeited" else epsilon)
        assert tuple(entry.bins or ()) == (bins or ())

    assert len(histories["owner"]) == sum(len(histories[name]) for name in ANALYSTS)
    states = Counter(entry.state for entry in histories["owner"])
    broken = sum(asker.broken_calls for asker in askers)
    print(f"{kills} kills, {broken} broken calls, entries: {dict(states)}")
    assert states["settled"] > kills
    assert states["denied"]
    assert broken
