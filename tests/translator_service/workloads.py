"""Seeded workloads, and their prices."""

import random

from tests.compiling import bin_query, schema, translated

COLUMNS = [f"c{at}" for at in range(15)]
DATASET = schema(**dict.fromkeys(COLUMNS, "integer"))


def offers(bins, tail, **more):
    return translated(bin_query(", ".join(bins), tail), DATASET, **more)[1]


def prices(bins, tail):
    """Each mechanism's ε_u."""
    return {name: float(each.epsilon_upper.decimal) for name, each in offers(bins, tail).items()}


def random_bins(seed, bins, columns=3, values=6):
    """Trees of AND, OR and NOT over comparisons and tests for NULL."""
    generator = random.Random(seed)

    def predicate(depth):
        if depth and generator.random() < 0.8:
            joint = generator.choice([" AND ", " AND ", " OR "])
            negation = "NOT " * (generator.random() < 0.15)
            return f"{negation}({joint.join(predicate(depth - 1) for _ in range(2))})"
        column = generator.choice(COLUMNS[:columns])
        if generator.random() < 0.05:
            return f"{column} IS NULL"
        operator = generator.choice(["<", ">=", "=", "=", "<>"])
        return f"{column} {operator} {generator.randrange(values)}"

    return [predicate(2) for _ in range(bins)]


def random_boxes(seed, bins, columns=3, values=6):
    """Each bin is a range on every column."""
    generator = random.Random(seed)

    def side(column):
        low, high = sorted(generator.choices(range(values), k=2))
        return f"{column} BETWEEN {low} AND {high}"

    return [" AND ".join(map(side, COLUMNS[:columns])) for _ in range(bins)]


def ranges(pairs, column="c0"):
    return [f"{column} >= {low} AND {column} < {high}" for low, high in pairs]


STRUCTURED = {
    "nested": ranges((0, high) for high in range(1, 49)),
    "ranges": ranges((low, high) for high in range(1, 13) for low in range(high)),
    "windows": ranges((low, low + 12) for low in range(40)),
    "hierarchy": ranges((low, low + size) for size in (1, 8, 64) for low in range(0, 64, size)),
    "marginals": [
        *(f"c0 = {a} AND c1 = {b}" for a in range(6) for b in range(6)),
        *(f"c0 = {a} AND c1 BETWEEN 0 AND 5" for a in range(6)),
        *(f"c0 BETWEEN 0 AND 5 AND c1 = {b}" for b in range(6)),
        "c0 BETWEEN 0 AND 5 AND c1 BETWEEN 0 AND 5",
    ],
    "product": [f"c0 < {a} AND c1 < {b}" for a in range(40) for b in range(4)],
}
