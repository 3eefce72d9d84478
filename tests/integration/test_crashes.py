"""SIGKILL at random moments, under concurrent clients. APEX_KILLS=200 makes it a long run."""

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
AGES = {"age": 'type = "integer", min = 0, max = 100'}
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
        """No two have the same bins, so none is reused, and all overlap, so each is paid for."""
        bins = f"age < {100 + number}, age >= {100 + number}"
        tail = random.choice(["", "HAVING COUNT(*) > 90"]) + " ERROR 30"
        return f"id{number}", bin_query(bins, tail, random.choice(self.datasets))

    def _outcome(self, request_id, text):
        deadline = time.monotonic() + 240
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


# The kills are shared out between the settings.
SETTINGS = {"default": "", "plain": PLAIN}


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_no_kill_loses_a_charge_or_repeats_one(tmp_path, settings):
    kills = -(-KILLS // len(SETTINGS))
    with Cluster(tmp_path) as cluster:
        rows = [[age] for age in range(100)]
        # One budget lasts. The other runs out on the way, and one allowance before it.
        ample = cluster.publish(AGES, rows, epsilon=1e9, budget=settings)
        tight = cluster.publish(AGES, rows, epsilon=kills / 10, budget=settings)
        stopping, numbers, askers = threading.Event(), itertools.count(), []
        for name, share in zip(ANALYSTS, (0.3, 0.9), strict=True):
            cluster.analyst(name, ample, 1e9)
            token, requests = cluster.analyst(name, tight, share * kills / 10), []
            askers += [
                Asker(cluster, name, token, (ample, tight), requests, stopping)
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
        with cluster.client() as owner:
            histories = {name: owner.history(name) for name in (ample, tight)}
            budgets = {name: owner.budget(name) for name in histories}
        with cluster.owner() as owner:
            allowances = owner.allowances()
        verified = cluster.apex("ledger", "verify")
    assert verified.returncode == 0, verified.stderr

    received = defaultdict(set)
    for asker in askers:
        for request_id, outcome in asker.outcomes:
            received[asker.name, request_id].add(outcome)
    stored = defaultdict(list)
    for entry in itertools.chain(*histories.values()):
        if entry.state == "released":
            assert entry.epsilon == 0
        else:
            stored[entry.analyst, entry.request_id].append(entry)
    assert stored.keys() == received.keys()
    for key, outcomes in received.items():
        assert len(outcomes) == 1, f"{key} got two outcomes"
        assert len(stored[key]) == 1, f"{key} was charged twice"
        ((state, epsilon, bins),), (entry,) = outcomes, stored[key]
        assert entry.state == state
        assert entry.epsilon == (entry.epsilon_upper if state == "forfeited" else epsilon)
        assert tuple(entry.bins or ()) == (bins or ())

    for name, budget in budgets.items():
        # Every query reads the rows with an age, so regions save nothing here.
        assert budget.spent == pytest.approx(sum(e.epsilon for e in histories[name]), ROUNDING)
        assert budget.spent <= budget.total
    assert all(each["spent"] <= each["total"] for each in allowances)

    states = Counter(entry.state for entry in itertools.chain(*histories.values()))
    broken = sum(asker.broken_calls for asker in askers)
    print(f"{kills} kills, {broken} broken calls, entries: {dict(states)}")
    assert states["settled"] > kills
    assert states["denied"]
    assert broken
