"""The cleaner model of the paper's appendix: one engineer's habits, drawn at random."""

import itertools
import random
from collections.abc import Sequence
from dataclasses import dataclass

ATTRIBUTES = ("title", "authors", "venue", "year")
TOKENS = ("2grams", "3grams", "words")
MEASURES = ("EDIT", "SMITH_WATERMAN", "JARO", "COSINE", "JACCARD", "OVERLAP", "DIFFERENCE")


@dataclass(frozen=True)
class Cleaner:
    attributes: int  # x1: how many of the most complete ones are compared
    tokens: Sequence[str]  # x2
    measures: Sequence[str]  # x3
    thresholds: Sequence[float]  # x4 to x6: rising or falling
    order: int  # x7: seeds the order in which similarities are tried
    least_gain: float  # x8: the share of the wanted pairs that a predicate must catch
    most_harm: float  # x9: the share of the others that it may catch
    easing: int  # x10: how far both are eased when no predicate passes
    lean: int  # x11: fifths of the error that are added to each noisy count

    @classmethod
    def sample(cls, seed: int) -> "Cleaner":
        draw = random.Random(seed)
        low, high, steps = draw.uniform(0, 0.5), draw.uniform(0.5, 1), draw.randint(1, 5)
        thresholds = [round(low + (high - low) * step / steps, 3) for step in range(steps + 1)]
        return cls(
            draw.randint(2, len(ATTRIBUTES)),
            draw.sample(TOKENS, draw.randint(1, 3)),
            draw.sample(MEASURES, draw.randint(2, 6)),
            sorted(thresholds, reverse=draw.random() < 0.5),
            draw.getrandbits(32),
            draw.uniform(0.2, 0.5),
            draw.uniform(0.1, 0.2),
            draw.choice([2, 3]),
            draw.choice([-1, 0, 1]),
        )

    def scores(self, attributes: Sequence[str]) -> list[str]:
        """Similarities, in the order in which they are tried."""
        choices = itertools.product(sorted(attributes), self.tokens, self.measures)
        scores = [f"{measure}(left_{x}, right_{x}, '{tokens}')" for x, tokens, measure in choices]
        random.Random(self.order).shuffle(scores)
        return scores
