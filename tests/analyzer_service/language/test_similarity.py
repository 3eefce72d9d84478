"""Similarities against their textbook definitions."""

import math
import random
from bisect import bisect_right

import numpy as np
import pytest

from apexdp._services.expressions import MEASURES, TOKENS, similarity
from apexdp.v1.workload_pb2 import Expression
from tests.compiling import bin_query


def split(text, tokens):
    text = text[:256]
    if tokens == "words":
        return text.split()
    width = {"characters": 1, "2grams": 2, "3grams": 3}[tokens]
    return [text[at : at + width] for at in range(len(text) - width + 1)] or [text] * bool(text)


def edit(a, b):
    row = list(range(len(b) + 1))
    for i, x in enumerate(a, 1):
        above, row = row, [i]
        for j, y in enumerate(b, 1):
            row.append(min(above[j] + 1, row[-1] + 1, above[j - 1] + (x != y)))
    return 1 - row[-1] / max(len(a), len(b))


def smith_waterman(a, b):
    row, best = [0] * (len(b) + 1), 0
    for x in a:
        above, row = row, [0]
        for j, y in enumerate(b, 1):
            row.append(max(0, above[j] - 1, row[-1] - 1, above[j - 1] + (1 if x == y else -1)))
        best = max(best, *row)
    return best / min(len(a), len(b))


def jaro(a, b):
    reach, taken, matched = max(max(len(a), len(b)) // 2 - 1, 0), [], []
    for i, x in enumerate(a):
        near = range(max(i - reach, 0), min(i + reach + 1, len(b)))
        if free := [j for j in near if b[j] == x and j not in taken]:
            taken.append(free[0])
            matched.append(x)
    count = len(matched)
    swaps = sum(x != b[j] for x, j in zip(matched, sorted(taken), strict=True)) // 2
    return count and (count / len(a) + count / len(b) + (count - swaps) / count) / 3


def cosine(a, b):
    u, v = ([each.count(token) for token in sorted({*a, *b})] for each in (a, b))
    return np.dot(u, v) / math.hypot(*u) / math.hypot(*v)


PLAIN = {
    "edit": edit,
    "smith_waterman": smith_waterman,
    "jaro": jaro,
    "cosine": cosine,
    "jaccard": lambda a, b: len({*a} & {*b}) / len({*a, *b}),
    "overlap": lambda a, b: len({*a} & {*b}) / min(len({*a}), len({*b})),
    "difference": lambda a, b: 1 - len({*a} ^ {*b}) / (len({*a}) + len({*b})),
}


def plain(measure, tokens, a, b):
    a, b = split(a, tokens), split(b, tokens)
    return PLAIN[measure](a, b) if a and b else 0


def pairs(count):
    draw = random.Random(0)

    def text():
        return "".join(draw.choices("aabé𝄞  ", k=draw.choice([0, 1, 2, 5, 10, 10, 30])))

    long = "ab " * 85
    return [(text(), text()) for _ in range(count)] + [(long + "ba", long + "bb"), (long, "b a")]


@pytest.mark.parametrize("tokens", TOKENS)
@pytest.mark.parametrize("measure", MEASURES)
def test_scores_in_any_batch(measure, tokens):
    left, right = np.array(cases := pairs(400), object).T
    expected = [plain(measure, tokens, a, b) for a, b in cases]
    node = Expression(text=measure, tokens=tokens)
    for rows in (slice(0, 100), slice(None, None, -1)):
        found = similarity.of_texts(node, left[rows], right[rows], math.inf)
        assert found.tolist() == pytest.approx(expected[rows], abs=1e-11)


def test_no_score_is_remembered_for_a_later_query_to_time(monkeypatch):
    scored = []
    monkeypatch.setitem(similarity._MEASURES, "edit", lambda a, b: scored.append(a) or 0.0)
    node = Expression(text="edit", tokens="characters")
    for times in (1, 2):
        similarity.of_texts(node, ["Ann"], ["Ann"], math.inf)
        assert len(scored) == times


def test_one_long_text_does_not_lengthen_the_alignment_of_short_ones(monkeypatch):
    sizes, numbered = [], similarity._numbered

    def watched(*arguments):
        sizes.append((table := numbered(*arguments)).size)
        return table

    monkeypatch.setattr(similarity, "_numbered", watched)
    texts = ["abc"] * 200 + ["a" * 256]
    similarity.of_texts(
        Expression(text="smith_waterman", tokens="characters"), texts, texts, math.inf
    )
    assert sum(sizes) == 2 * sum(map(len, texts))


def test_scores_through_the_services(cluster, client):
    rows = [(a.strip(), b.strip()) for a, b in pairs(100)]
    name = cluster.publish(dict.fromkeys("ab", 'type = "text"'), rows)
    edges = [at / 10 for at in range(12)]
    for measure, tokens in zip(MEASURES, 2 * TOKENS, strict=False):
        score = f"{measure}(a, b, '{tokens}')"
        query = bin_query(f"{score} IS NULL, HISTOGRAM({score}, 0, 1.1, 0.1)", dataset=name)
        slots = [
            bisect_right(edges, plain(measure, tokens, a, b) + 1e-11) if a and b else 0
            for a, b in rows
        ]
        assert [each.value for each in client.ask(query).bins] == list(map(slots.count, range(12)))


def test_the_difference_of_numbers(cluster, client):
    rows = [[10, 3], [-3, -10], [0, 0], [5, -5], [1, None]]
    name = cluster.publish(dict.fromkeys("ab", 'type = "number"'), rows)
    bins = ", ".join(f"DIFFERENCE(a, b) {test}" for test in ("= 0.3", "= 1", "= 0", "IS NULL"))
    assert [each.value for each in client.ask(bin_query(bins, dataset=name)).bins] == [2, 1, 1, 1]
