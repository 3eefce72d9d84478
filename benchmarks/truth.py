"""Exact answers, and how far a noisy one is from them. Nothing here uses the product's code."""

import csv
import sqlite3
import tomllib

import duckdb


def described(folder, dataset):
    return tomllib.loads((folder / dataset / f"{dataset}.toml").read_text(encoding="utf-8"))


def true_counts(folder, query, rows=None):
    """Each bin's count, from an SQL engine that reads the bin as it is written.

    With `rows`, a Parquet file's rows are repeated in order until there are so many.
    """
    description = described(folder, query.dataset)
    path = folder / query.dataset / description["source"]["path"]
    counts = ", ".join(f"coalesce(sum(times) FILTER (WHERE {each}), 0)" for each in query.bins)
    if path.suffix == ".parquet":
        whole, rest = divmod(rows or description["rows"], description["rows"])
        times = f"{whole} + (file_row_number < {rest})::INTEGER AS times"
        source = f"SELECT *, {times} FROM read_parquet(?, file_row_number = true)"
        return duckdb.execute(f"SELECT {counts} FROM ({source})", [str(path)]).fetchall()[0]
    columns = description["columns"]
    kinds = (
        f"{name} {'INTEGER' if each['type'] == 'integer' else 'TEXT'}"
        for name, each in columns.items()
    )
    database = sqlite3.connect(":memory:")
    try:
        database.execute(f"CREATE TABLE cells ({', '.join(kinds)})")
        with path.open(newline="", encoding="utf-8") as file:
            rows = filter(None, csv.reader(file, skipinitialspace=True))
            database.executemany(f"INSERT INTO cells VALUES ({','.join('?' * len(columns))})", rows)
        return database.execute(
            f"SELECT {counts} FROM (SELECT *, 1 AS times FROM cells)"
        ).fetchone()
    finally:
        database.close()


def count_error(counts, values):
    return max(abs(value - count) for count, value in zip(counts, values, strict=True))


def selection_error(counts, chosen, bar):
    """How far the most misplaced bin is from the bar: a threshold, or the k-th highest count."""
    chosen = set(chosen)
    return max(
        0, *(bar - count if at in chosen else count - bar for at, count in enumerate(counts))
    )


def bar_of(counts, threshold, k):
    return float(threshold) if k is None else sorted(counts)[-k]


def answer_error(counts, answer):
    """The error of an `apexdp.Answer`, as the paper measures it."""
    if answer.threshold is None and answer.limit is None:
        return count_error(counts, [each.value for each in answer.bins])
    bar = bar_of(counts, answer.threshold, answer.limit)
    return selection_error(counts, [each.index for each in answer.bins], bar)


def f1_score(counts, answer):
    """Of an iceberg or top-k answer, against the exact one."""
    ranked = sorted(range(len(counts)), key=lambda at: -counts[at])
    if answer.limit is None:
        wanted = {at for at in ranked if counts[at] > answer.threshold}
    else:
        wanted = set(ranked[: answer.limit])
    chosen = {each.index for each in answer.bins}
    return 2 * len(wanted & chosen) / (len(wanted) + len(chosen)) if wanted or chosen else 1.0
