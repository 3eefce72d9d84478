"""Can an analyst tell two neighbouring tables apart by how long calls take, or by how they end?

Each attack's query is asked of both tables many times, in random order, through the real services.
That is done alone, and again while an accomplice makes other calls and times those. Every measure
gets a rank test. The exit status is 1 if one separates the tables with the default settings, or if
too few do without padding, since then the audit would be blind.
"""

import argparse
import itertools
import os
import random
import re
import sys
import tempfile
import threading
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from statistics import mean, median

os.environ.setdefault("GRPC_VERBOSITY", "NONE")

from scipy.stats import mannwhitneyu

import apexdp
from benchmarks.hosts import ENGINES, host_of
from benchmarks.markdown import print_table
from benchmarks.measure_attacks import MEASURE_ATTACKS
from benchmarks.timing_attacks import ATTACKS, COLUMNS, HUGE
from tests.compiling import bin_query
from tests.engines import servers
from tests.engines.checking import publish
from tests.harness import PLAIN, UNPADDED, Cluster

SETTINGS = {"default": "", "unpadded": UNPADDED}
FALSE_ALARM = 0.01  # the chance that a run without any leak reports one, for each setting
LEAST_SEEN_UNPADDED = 3
# The calls that the accomplice cycles through. Together they reach all three services.
PROBES = ("quote", "stored answer", "fresh answer")
# Time and outcome, with and without the accomplice, and the times of each probe.
MEASURES = 2 + 2 + 2 * len(PROBES)


class Accomplice:
    """Another analyst, who times small calls about another dataset."""

    def __init__(self, cluster, stack):
        name = cluster.publish({"age": COLUMNS["age"][1]}, [[30]], budget="regions = false")
        client = stack.enter_context(cluster.client(cluster.analyst("accomplice", name, 1e9)))
        numbers = itertools.count(1)

        def query(number):
            return bin_query(f"age = {number}", HUGE, name)

        self.calls = {
            "quote": lambda: client.quote(query(next(numbers))),
            "stored answer": lambda: client.ask(query(0)),
            "fresh answer": lambda: client.ask(query(next(numbers))),
        }

    @contextmanager
    def timing(self, found):
        """Make the calls until the block ends. `found` gets each one's mean and longest time."""
        times, ended = defaultdict(list), threading.Event()

        def probe():
            while not ended.is_set():
                for name in PROBES:
                    times[name].append(timed(self.calls[name])[0])

        (thread := threading.Thread(target=probe)).start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
        for name in PROBES:
            found[f"mean {name}"].append(mean(times[name]))
            found[f"slowest {name}"].append(max(times[name]))


def timed(call, *arguments):
    """Milliseconds, and whether it succeeded."""
    start, succeeded = time.perf_counter(), False
    with suppress(apexdp.QueryForfeited, apexdp.PermissionDenied):
        call(*arguments)
        succeeded = True
    return 1000 * (time.perf_counter() - start), succeeded


def overruns_of(owner, analyst):
    return next(each["overruns"] for each in owner.allowances() if each["name"] == analyst)


def observed(cluster, accomplice, names, attack, trials):
    """For each of the two tables: every measure's values, and how often the query overran."""
    for name in names:
        token = cluster.analyst("attacker", name, 1e9)
    texts = [re.sub(r"(^BIN|FROM) t ", rf"\1 {name} ", attack.query) for name in names]
    found, overruns = [defaultdict(list), defaultdict(list)], [0, 0]
    order = [(side, alone) for side in (0, 1) for alone in (True, False)] * trials
    random.shuffle(order)
    with cluster.client(token) as client, cluster.owner() as owner:
        for text in texts:
            timed(client.ask, text)  # the first time, it is compiled and priced
        before = overruns_of(owner, "attacker")
        for side, alone in order:
            with ExitStack() as stack:
                if not alone:
                    stack.enter_context(accomplice.timing(found[side]))
                milliseconds, answered = timed(client.ask, texts[side])
            company = "" if alone else " in company"
            found[side][f"time{company}"].append(milliseconds)
            found[side][f"outcome{company}"].append(answered)
            overruns[side] = overruns_of(owner, "attacker") - before - overruns[1 - side]
    return found, overruns


def clearest(without, with_):
    """The measure that separates the tables best: its p-value, name and share of ordered pairs."""
    tests = []
    for name, values in without.items():
        if len({*values, *with_[name]}) > 1:
            test = mannwhitneyu(with_[name], values)
            share = test.statistic / len(values) ** 2
            tests.append((test.pvalue, name, max(share, 1 - share)))
    return min(tests)


def audit(folder, host, attacks, setting, trials):
    """Print a row for each attack. Returns how many separated the tables."""
    header = ["Attack", "Without, ms", "With, ms", "Answered", "Overruns"]
    header += ["Clearest measure", "Pairs", "p", "Separated"]
    threshold, separated = FALSE_ALARM / len(attacks) / MEASURES, 0
    print_table(f"Settings: {setting}. Separated if p < {threshold:.1e}", header, [])
    types = {name: kind for name, (kind, _) in COLUMNS.items()}
    columns = {name: spec for name, (_, spec) in COLUMNS.items() if spec}
    variables = {"data": {servers.PASSWORD_ENV: servers.PASSWORD}}
    with ExitStack() as stack:
        cluster = stack.enter_context(Cluster(folder / setting, variables=variables))
        accomplice = Accomplice(cluster, stack)
        for attack in attacks:
            settings = {"top": f"{SETTINGS[setting]}\n{attack.top}", "more": attack.more}
            names = [
                publish(cluster, host.put(types, rows), columns, budget=PLAIN, **settings).stem
                for rows in (attack.rows, attack.rows + attack.target)
            ]
            found, overruns = observed(cluster, accomplice, names, attack, trials)
            p, measure, share = clearest(*found)
            separated += p < threshold
            answered = (sum(each["outcome"] + each["outcome in company"]) for each in found)
            row = [attack.name, *(f"{median(each['time']):,.0f}" for each in found)]
            row += [" and ".join(map(str, pair)) for pair in (answered, overruns)]
            row += [measure, f"{share:.0%}", f"{p:.1e}"]
            print("|", " | ".join(row), "|", "YES" if p < threshold else "no", "|", flush=True)
        with cluster.owner() as owner:
            print(f"\nThe accomplice's queries had {overruns_of(owner, 'accomplice')} overruns.")
    return separated


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    makers = {each.__name__: each for each in (*ATTACKS, *MEASURE_ATTACKS)}
    parser.add_argument("--attack", action="append", choices=makers, help="only these")
    parser.add_argument("--settings", action="append", choices=SETTINGS, help="only these")
    parser.add_argument("--engine", choices=ENGINES, default="duckdb")
    parser.add_argument("--trials", type=int, default=20, help="for each table, alone and not")
    options = parser.parse_args()
    if options.trials < 12:
        parser.error("With under 12 trials, no result could count as a separation.")
    attacks = [makers[name]() for name in options.attack or makers]
    attacks = [each for each in attacks if each.in_place or options.engine == "duckdb"]
    if not attacks:
        parser.error("None of these attacks can be asked of a database.")
    print(f"{os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f} at the start.")
    with tempfile.TemporaryDirectory() as scratch, host_of(options.engine, Path(scratch)) as host:
        separated = {
            setting: audit(Path(scratch), host, attacks, setting, options.trials)
            for setting in options.settings or SETTINGS
        }
    blind = not options.attack and separated.get("unpadded", len(attacks)) < LEAST_SEEN_UNPADDED
    sys.exit(1 if separated.get("default") or blind else 0)


if __name__ == "__main__":
    main()
