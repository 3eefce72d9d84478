"""The paper's twelve queries through the three services: ε, measured error and F1."""

import argparse
from statistics import geometric_mean, median

from benchmarks.markdown import print_table
from benchmarks.queries import PAPER_ROWS, QUERIES
from benchmarks.tables import data_folder, paper_tables
from benchmarks.truth import answer_error, f1_score, true_counts

MECHANISMS = ("laplace", "strategy", "multi_poking", "laplace_top_k", "cube", "cut", "joint_top_k")
SHARES = ("0.01", "0.02", "0.04", "0.08", "0.16", "0.32", "0.64")


def epsilons(client, text, runs):
    """Each mechanism's ε. Where that depends on the rows, the median charge."""
    return {
        each.mechanism: each.epsilon_upper
        if each.epsilon_lower == each.epsilon_upper
        else median(client.ask(text, mechanism=each.mechanism).epsilon for _ in range(runs))
        for each in client.quote(text).quotes
    }


def by_mechanism(client, runs):
    rows = []
    for query in QUERIES.values():
        ours = epsilons(client, query.text(PAPER_ROWS[query.dataset]), runs)
        cells = {name: f"{epsilon:.3g}" for name, epsilon in ours.items()}
        for name, epsilon in query.paper_epsilon.items():
            cells[name] += f" ({epsilon:.3g})"
        rows.append([query.name, *(cells.get(name, "") for name in MECHANISMS)])
    print_table("ε by mechanism, with the paper's in brackets", ["Query", *MECHANISMS], rows)


def chosen(client, counts, runs):
    rows, gains = [], []
    for query in QUERIES.values():
        size = PAPER_ROWS[query.dataset]
        alpha = float(query.error(size))
        answers = [client.ask(query.text(size)) for _ in range(runs)]
        errors = [answer_error(counts[query.name], answer) / alpha for answer in answers]
        cost = alpha * median(answer.epsilon for answer in answers)
        gains.append(query.paper_cost / cost)
        figures = (cost, query.paper_cost, gains[-1], median(errors), max(errors))
        rows.append([query.name, answers[0].mechanism, *(f"{each:.2f}" for each in figures)])
    header = ["Query", "Chosen", "Cost", "Paper's", "Times less", "Median error / α", "Largest"]
    print_table(f"Cost (ε × α) and error, over {runs} runs", header, rows)
    print(f"\nAs a geometric mean, ε is {geometric_mean(gains):.2f} times less than the paper's.")


def f1_scores(client, counts, runs):
    def score(query, share):
        text = query.text(PAPER_ROWS[query.dataset], share)
        return median(f1_score(counts[query.name], client.ask(text)) for _ in range(runs))

    rows = [
        [name, *(f"{score(QUERIES[name], share):.2f}" for share in SHARES)]
        for name in ("QI4", "QT1")
    ]
    print_table("Median F1, by α as a share of the rows", ["Query", *SHARES], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=21, help="answers to each query")
    runs, folder = parser.parse_args().runs, data_folder()
    print(f"The taxi rows are repeated to the paper's {PAPER_ROWS['taxi']:,}.")
    counts = {
        name: true_counts(folder, query, PAPER_ROWS[query.dataset])
        for name, query in QUERIES.items()
    }
    with paper_tables(folder) as client:
        chosen(client, counts, runs)
        by_mechanism(client, runs)
        f1_scores(client, counts, runs)


if __name__ == "__main__":
    main()
