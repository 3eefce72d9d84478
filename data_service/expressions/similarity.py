"""How alike two values are, from 0 to 1. Only a text's start counts, which bounds a row's work."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from rapidfuzz.distance import Jaro, Levenshtein

from apexdp._cells import Floats
from apexdp.v1.workload_pb2 import Expression

Tokens: TypeAlias = Sequence[str]

LONGEST = 256  # characters

_DIGITS = 12  # so that 1 − 7/10 equals a threshold of 0.3
_ALIGNED_AT_ONCE = 256
# An analyst who tunes thresholds asks for the same scores again and again. They are kept
# by expression: if a constant could find a cell's score, the time saved would show that cell.
_REMEMBERED = 2**18
_known: dict[tuple[bytes, str, str], float] = {}


def of_numbers(a: Floats, b: Floats) -> Floats:
    scores = (1 - np.abs(a - b) / np.maximum(np.abs(a), np.abs(b))).clip(0)
    return np.where(a == b, 1.0, scores.round(_DIGITS))


def of_texts(node: Expression, left: NDArray[Any], right: NDArray[Any]) -> Floats:
    measure, tokens = node.text, node.tokens
    name = hashlib.sha256(node.SerializeToString(deterministic=True)).digest()
    keys = [(name, a[:LONGEST], b[:LONGEST]) for a, b in zip(left, right, strict=True)]
    scores = np.array(list(map(_known.get, keys)), np.float64)
    unknown = np.flatnonzero(np.isnan(scores)).tolist()
    new = list(dict.fromkeys(keys[at] for at in unknown))
    pairs = [(_split(a, tokens), _split(b, tokens)) for _, a, b in new]
    if measure == "smith_waterman":
        found = _aligned(pairs)
    else:
        found = [_MEASURES[measure](a, b) if a and b else 0.0 for a, b in pairs]
    fresh = dict(zip(new, found, strict=True))
    if len(_known) + len(fresh) > _REMEMBERED:
        _known.clear()
    _known.update(fresh)
    scores[unknown] = [fresh[keys[at]] for at in unknown]
    return scores.round(_DIGITS)


def _split(text: str, tokens: str) -> Tokens:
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
    """The best local alignment, with +1 a match and −1 otherwise, over the shorter length."""
    scores = [0.0] * len(pairs)
    order = sorted(
        (at for at, pair in enumerate(pairs) if all(pair)), key=lambda at: max(map(len, pairs[at]))
    )
    for start in range(0, len(order), _ALIGNED_AT_ONCE):
        batch = order[start : start + _ALIGNED_AT_ONCE]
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


def _numbered(texts: list[Tokens], numbers: dict[str, int], padding: int) -> NDArray[np.int32]:
    table = np.full((max(map(len, texts)), len(texts)), padding, np.int32)
    for place, text in enumerate(texts):
        table[: len(text), place] = [numbers.setdefault(token, len(numbers)) for token in text]
    return table
