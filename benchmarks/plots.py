"""ε against α, the number of bins, k and the threshold, as in the paper's Section 7."""

import argparse
import math
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from benchmarks.paper import MECHANISMS, SHARES, epsilons
from benchmarks.queries import CONFIDENCE, PAPER_ROWS, QUERIES, histogram, prefixes
from benchmarks.tables import data_folder, paper_tables

RUNS = 11
PAPER_STYLE = {"color": "black", "linestyle": "--", "linewidth": 1}


def panels(rows, columns, x_label):
    figure = Figure(figsize=(max(3 * columns, 9), 1.2 + 2.1 * rows), layout="constrained")
    figure.supxlabel(x_label, fontsize="medium")
    figure.supylabel("ε", fontsize="medium")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=True).ravel()
    for each in axes:
        each.set_yscale("log")
        each.grid(alpha=0.3)
    return figure, axes


def draw_mechanisms(axes, client, positions, queries, names):
    found = [epsilons(client, each.text(PAPER_ROWS[each.dataset]), RUNS) for each in queries]
    for name in names:
        # Hollow markers of different sizes keep lines that coincide visible.
        place = MECHANISMS.index(name)
        style = {"color": f"C{place}", "marker": "os^vDPX"[place], "fillstyle": "none"}
        axes.plot(positions, [each[name] for each in found], label=name, markersize=4, **style)


def against_error(client):
    figure, axes = panels(3, 4, "α as a share of the rows")
    shares = list(map(float, SHARES))
    for panel, query in zip(axes, QUERIES.values(), strict=True):
        rows = PAPER_ROWS[query.dataset]
        texts = [query.text(rows, share) for share in SHARES]
        runs = RUNS if client.quote(texts[0]).chosen == "multi_poking" else 1
        ours = [median(client.ask(text).epsilon for _ in range(runs)) for text in texts]
        panel.plot(shares, ours, marker="o", markersize=4, label="chosen mechanism")
        paper = query.paper_cost / float(query.error(rows))
        panel.plot([0.02], [paper], "k*", markersize=9, label="paper's best (Table 2)")
        panel.set(title=query.name, xscale="log")
    return figure


def against_bins(client):
    figure, axes = panels(1, 2, "number of bins")
    sizes = [10, 25, 50, 100, 200, 300, 400, 500]
    for panel, name, make in zip(axes, ("QW1", "QW2"), (histogram, prefixes), strict=True):
        queries = [replace(QUERIES[name], bins=make("capital_gain", 50, size)) for size in sizes]
        draw_mechanisms(panel, client, sizes, queries, ("laplace", "strategy", "cube"))
        panel.plot([100], [QUERIES[name].paper_epsilon["strategy"]], "k*", label="paper's SM")
        panel.set_title(name)
    return figure


def against_k(client):
    figure, axes = panels(1, 2, "k")
    ks = [1, 2, 3, 5, 10, 20, 30, 40, 50]
    for panel, query in zip(axes, (QUERIES["QT3"], QUERIES["QT4"]), strict=True):
        queries = [replace(query, k=k) for k in ks]
        draw_mechanisms(panel, client, ks, queries, ("laplace", "laplace_top_k", "joint_top_k"))
        alpha = float(query.error(PAPER_ROWS[query.dataset]))
        each = 2 * math.log(len(query.bins) / (2 * (1 - CONFIDENCE))) / alpha
        panel.plot(ks, [k * each for k in ks], label="paper's LTM", **PAPER_STYLE)
        panel.set_title(query.name)
    return figure


def against_threshold(client):
    figure, (panel,) = panels(1, 1, "threshold as a share of the rows")
    shares = [Decimal(step) / 100 for step in (1, *range(2, 101, 2))]
    queries = [replace(QUERIES["QI2"], threshold_share=share) for share in shares]
    draw_mechanisms(panel, client, list(map(float, shares)), queries, ("laplace", "multi_poking"))
    panel.plot([0.1], [QUERIES["QI2"].paper_epsilon["multi_poking"]], "k*", label="paper's MPM")
    panel.set_title("QI2")
    return figure


PLOTS = {
    "error": against_error,
    "bins": against_bins,
    "k": against_k,
    "threshold": against_threshold,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).resolve().parent.parent / "docs" / "benchmarks"
    parser.add_argument("--into", type=Path, default=default, help="the folder for the images")
    into = parser.parse_args().into
    into.mkdir(parents=True, exist_ok=True)
    with paper_tables(data_folder()) as client:
        for name, draw in PLOTS.items():
            figure = draw(client)
            entries = figure.axes[0].get_legend_handles_labels()
            figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False)
            path = into / f"epsilon-by-{name}.png"
            figure.savefig(path, dpi=90)
            print(path, flush=True)


if __name__ == "__main__":
    main()
