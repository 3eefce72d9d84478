"""The quality of blocking and matching rules, against the budget and against α."""

import argparse
import itertools
import tempfile
from collections import namedtuple
from functools import cache, partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.markdown import print_table
from benchmarks.tables import data_folder
from examples.entity_resolution.cleaner import Cleaner
from examples.entity_resolution.pairs import write_sample
from examples.entity_resolution.strategies import MOST_KEPT, STRATEGIES, learn
from tests.compiling import bin_query
from tests.harness import PLAIN, ROOT, UNPADDED, Cluster

BUDGET, SHARE = 1, 0.08  # each is held while the other varies
BUDGETS = (0.1, 0.2, 0.5, 1, 2)
SHARES = (0.02, 0.04, 0.08, 0.16, 0.32)

Outcome = namedtuple("Outcome", ["quality", "kept", "spent", "queries"])

_analysts = itertools.count()


def publish(cluster, folder, size):
    """Savings are off, so that no run gains from another's answers. So is padding, for speed."""
    path = cluster.folder / f"pairs{size}.toml"
    write_sample(folder / "citations" / "pairs.csv", size, path, f"epsilon = 1e9\n{PLAIN}")
    path.write_text(f"{UNPADDED}\n{path.read_text()}")
    cluster.add(path)


def run(cluster, owner, size, strategy, seed, budget=BUDGET, share=SHARE):
    """One cleaner, as a new analyst whose allowance is the budget. The owner scores the rule.

    Quality is recall for blocking, and F1 for matching.
    """
    dataset = f"pairs{size}"
    with cluster.client(cluster.analyst(f"cleaner{next(_analysts)}", dataset, budget)) as client:
        rule = learn(client, dataset, strategy, Cleaner.sample(seed), share * size)
        spent, queries = client.budget(dataset).spent, len(client.history(dataset))
    exact = owner.ask(bin_query(f"({rule}) AND VALUES(label)", dataset=dataset))
    wrong, found = (each.value for each in exact.bins)
    matches, blocking = size // 2, STRATEGIES[strategy][0]
    quality = found / matches if blocking else 2 * found / (matches + found + wrong)
    return Outcome(quality, (found + wrong) / size, spent, queries)


def within_cutoff(strategy, outcomes):
    """Qualities, where a blocking rule that keeps too many pairs scores 0."""
    blocking = STRATEGIES[strategy][0]
    return [0 if blocking and each.kept > MOST_KEPT else each.quality for each in outcomes]


def summary(strategy, outcomes):
    low, middle, high = np.percentile(within_cutoff(strategy, outcomes), [25, 50, 75])
    _, kept, spent, queries = np.median(outcomes, axis=0)
    over = sum(each.kept > MOST_KEPT for each in outcomes) if STRATEGIES[strategy][0] else ""
    quality = f"{middle:.3f} ({low:.3f} to {high:.3f})"
    return [strategy, quality, f"{kept:.1%}", over, f"{spent:.2f}", f"{queries:g}"]


def plot(size, cleaners, measured):
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    figure.suptitle(f"{size:,} pairs: median and quartiles of {cleaners} cleaners")
    rows = (
        (f"budget, at α = {SHARE * size:g}", BUDGETS, [(each, SHARE) for each in BUDGETS]),
        (f"α, at a budget of {BUDGET}", [x * size for x in SHARES], [(BUDGET, x) for x in SHARES]),
    )
    for panels, (name, ticks, settings) in zip(figure.subplots(2, 4), rows, strict=True):
        for panel, strategy in zip(panels, STRATEGIES, strict=True):
            qualities = [
                within_cutoff(strategy, measured(strategy, cleaners, *x)) for x in settings
            ]
            low, middle, high = np.percentile(qualities, [25, 50, 75], axis=1)
            labels = [f"{tick:g}" for tick in ticks]
            panel.fill_between(labels, low, high, alpha=0.25)
            panel.plot(labels, middle, marker="o", markersize=4)
            measure = "recall" if STRATEGIES[strategy][0] else "F1"
            panel.set(title=strategy, xlabel=name, ylabel=measure, ylim=(-0.03, 1.03))
            panel.grid(alpha=0.3)
    return figure


def report(cluster, owner, size, cleaners, plotted, into):
    outcome = cache(partial(run, cluster, owner, size))

    def measured(strategy, count, budget, share):
        return [outcome(strategy, seed, budget, share) for seed in range(count)]

    print_table(
        f"{size:,} pairs, a budget of {BUDGET}, α = {SHARE * size:g}, {cleaners} cleaners",
        ["Strategy", "Recall or F1 (quartiles)", "Kept", "Over the cutoff", "ε", "Queries"],
        [summary(each, measured(each, cleaners, BUDGET, SHARE)) for each in STRATEGIES],
    )
    plot(size, plotted, measured).savefig(into / f"entity-resolution-{size}.png", dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, nargs="+", default=[4000, 1000])
    parser.add_argument("--cleaners", type=int, default=100, help="for the tables")
    parser.add_argument("--plotted", type=int, default=15, help="cleaners at each point of a plot")
    parser.add_argument("--into", type=Path, default=ROOT / "docs" / "benchmarks")
    given, folder = parser.parse_args(), data_folder()
    given.into.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, Cluster(scratch) as cluster:
        for size in given.pairs:
            publish(cluster, folder, size)
            with cluster.client() as owner:
                report(cluster, owner, size, given.cleaners, given.plotted, given.into)


if __name__ == "__main__":
    main()
