"""Measures of how similar two numbers or two texts are, from 0 to 1.

Only the first `LONGEST` characters of a text are compared, which limits the work for one row.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from rapidfuzz.distance import Jaro, Levenshtein

from apexdp._services.cells import Floats
from apexdp._services.expressions.batches import check_deadline
from apexdp.v1.workload_pb2 import Expression

Tokens: TypeAlias = Sequence[str]

LONGEST = 256  # characters

_DIGITS = 12  # scores are rounded to this many places, so that 1 − 7/10 equals 0.3
_PAIRS_AT_ONCE = 2**12
_ALIGNED_AT_ONCE = 256


def of_numbers(a: Floats, b: Floats) -> Floats:
    """Each pair's similarity: 1 less their difference over the larger magnitude, and at least 0."""
    scores = (1 - np.abs(a - b) / np.maximum(np.abs(a), np.abs(b))).clip(0)
    return np.where(a == b, 1.0, scores.round(_DIGITS))


def of_texts(node: Expression, left: NDArray[Any], right: NDArray[Any], deadline: float) -> Floats:
    """Each pair's similarity, by the measure and the kind of token that `node` names.

    Scores are not cached, because the time that a cache saved would reveal which texts occur.
    """
    measure, tokens, scores = node.text, node.tokens, np.zeros(len(left))
    for start in range(0, len(left), _PAIRS_AT_ONCE):
        check_deadline(deadline)
        part = slice(start, start + _PAIRS_AT_ONCE)
        pairs = (
            (_split(a[:LONGEST], tokens), _split(b[:LONGEST], tokens))
            for a, b in zip(left[part], right[part], strict=True)
        )
        if measure == "smith_waterman":
            scores[part] = _aligned(list(pairs))
        else:
            scores[part] = [_MEASURES[measure](a, b) if a and b else 0.0 for a, b in pairs]
    return scores.round(_DIGITS)


def _split(text: str, tokens: str) -> Tokens:
    """A text's tokens: its words, its characters, or its n-grams for "2grams" and "3grams"."""
    if tokens == "words":
        return text.split()
    if tokens == "characters" or not text:
        return text
    width = int(tokens[0])
    return [text[at : at + width] for at in range(max(len(text) - width, 0) + 1)]


def _cosine(a: Tokens, b: Tokens) -> float:
    first, second = Counter(a), Counter(b)
    norms = math.prod(sum(count * count for count in each.values()) for each in (first, second))
    return sum(first[token] * second[token] for token in first.keys() & second) / math.sqrt(norms)


def _on_sets(score: Callable[[int, int, int], float]) -> Callable[[Tokens, Tokens], float]:
    """A measure on sets of tokens. `score` gets the sizes of their intersection and of each set."""

    def measure(a: Tokens, b: Tokens) -> float:
        first, second = set(a), set(b)
        return score(len(first & second), len(first), len(second))

    return measure


_MEASURES: dict[str, Callable[[Tokens, Tokens], float]] = {
    "edit": Levenshtein.normalized_similarity,
    "jaro": Jaro.normalized_similarity,
    "cosine": _cosine,
    "jaccard": _on_sets(lambda both, a, b: both / (a + b - both)),
    "overlap": _on_sets(lambda both, a, b: both / min(a, b)),
    "difference": _on_sets(lambda both, a, b: 2 * both / (a + b)),
}


def _aligned(pairs: list[tuple[Tokens, Tokens]]) -> list[float]:
    """Each pair's Smith-Waterman score, divided by the length of its shorter side.

    The score is that of the best local alignment, with +1 for a match and −1 for a mismatch or a
    gap. The pairs of a batch are aligned together, one row of the dynamic program at a time.
    """
    scores = [0.0] * len(pairs)
    for batch in _batches_by_length(pairs):
        numbers: dict[str, int] = {}
        # The two sides are padded with different numbers, so padding matches nothing.
        short, long = (
            _numbered([sorted(pairs[at], key=len)[side] for at in batch], numbers, -1 - side)
            for side in (0, 1)
        )
        row = np.zeros((len(long) + 1, len(batch)), np.int16)
        steps, best = np.arange(len(long), dtype=np.int16)[:, None], np.zeros(len(batch))
        for token in short:
            entered = np.maximum(row[:-1] + 2 * (long == token).astype(np.int16), row[1:]) - 1
            row[1:] = np.maximum.accumulate(entered.clip(0) + steps) - steps
            best = np.maximum(best, row.max(axis=0))
        for at, score in zip(batch, best.tolist(), strict=True):
            scores[at] = score / min(map(len, pairs[at]))
    return scores


def _batches_by_length(pairs: list[tuple[Tokens, Tokens]]) -> Iterator[list[int]]:
    """The indexes of the pairs that have no empty side, in batches of similar length.

    A batch takes as long as if all its pairs were as long as its longest. Keeping their lengths
    within a factor of two means that one long text cannot slow down many short ones.
    """
    classes = defaultdict(list)
    for length, at in sorted((max(map(len, x)), at) for at, x in enumerate(pairs) if all(x)):
        classes[length.bit_length()].append(at)
    for places in classes.values():
        for start in range(0, len(places), _ALIGNED_AT_ONCE):
            yield places[start : start + _ALIGNED_AT_ONCE]


def _numbered(texts: list[Tokens], numbers: dict[str, int], padding: int) -> NDArray[np.int32]:
    """A matrix with a column of token numbers for each text. New tokens are added to `numbers`."""
    table = np.full((max(map(len, texts)), len(texts)), padding, np.int32)
    for place, text in enumerate(texts):
        table[: len(text), place] = [numbers.setdefault(token, len(numbers)) for token in text]
    return table
