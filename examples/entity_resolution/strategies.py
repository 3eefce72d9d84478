"""Blocking and matching, each with counts only and with iceberg and top-k queries.

The steps are rebuilt from the cleaner model in the paper's appendix, not from its figures.

Both remove pairs from those that remain, one predicate at a time. Blocking takes the pairs
on which a predicate is true, and wants matches: its result is an OR. Matching takes those on which
it is false, and wants non-matches: its result is an AND.
"""

from contextlib import suppress
from dataclasses import dataclass, field

import apexdp
from examples.entity_resolution.cleaner import ATTRIBUTES, Cleaner

CONFIDENCE = 0.9995
MOST_KEPT = 0.55  # of all pairs, by a blocking rule

# Whether it blocks, and whether it asks for counts only.
STRATEGIES = {
    "BS1": (True, True),
    "BS2": (True, False),
    "MS1": (False, True),
    "MS2": (False, False),
}

_COMPLETE = [f"left_{name} IS NOT NULL AND right_{name} IS NOT NULL" for name in ATTRIBUTES]
_EASINGS = 2


def learn(apex: apexdp.Client, dataset: str, strategy: str, cleaner: Cleaner, error: float) -> str:
    """A rule, as a predicate. When the budget runs out, it is the rule found so far."""
    search = _Search(apex, dataset, cleaner, error, *STRATEGIES[strategy])
    with suppress(apexdp.QueryDenied):
        search.run()
    return search.rule


@dataclass
class _Search:
    apex: apexdp.Client
    dataset: str
    cleaner: Cleaner
    error: float
    blocking: bool
    counts_only: bool
    chosen: list[str] = field(default_factory=list)

    @property
    def rule(self) -> str:
        if self.blocking:
            return " OR ".join(self.chosen) or "FALSE"
        return " AND ".join(self.chosen) or "TRUE"

    def run(self) -> None:
        scores = self.cleaner.scores(self._attributes())
        left = self._counts(self._by_label("TRUE"))
        pairs, slack = sum(left), self.error / 5  # fewer pairs than this may well be noise
        for eased in (self.cleaner.easing**times for times in range(_EASINGS + 1)):
            gain, harm = self.cleaner.least_gain / eased, self.cleaner.most_harm * eased
            for score in scores:
                # IS NOT NULL makes a predicate false, not unknown, on a missing attribute.
                predicates = [
                    f"({score} > {threshold} AND {score} IS NOT NULL)"
                    for threshold in self.cleaner.thresholds
                ]
                room = sum(left) - (1 - MOST_KEPT) * pairs - slack if self.blocking else None
                if passed := self._passing(predicates, gain * left[0], harm * left[1], room):
                    self.chosen.append(passed[0])
                    left = self._counts(self._by_label("TRUE"))
                    if left[0] < slack:
                        return
            if self.chosen:
                return

    def _attributes(self) -> list[str]:
        """The attributes with the fewest NULLs."""
        wanted = self.cleaner.attributes
        if wanted == len(ATTRIBUTES):
            return list(ATTRIBUTES)
        if self.counts_only:
            counts = dict(zip(ATTRIBUTES, self._counts(_COMPLETE), strict=True))
            return sorted(counts, key=counts.__getitem__)[-wanted:]
        top = self._ask(_COMPLETE, f"ORDER BY COUNT(*) DESC LIMIT {wanted}")
        return [ATTRIBUTES[each.index] for each in top]

    def _passing(
        self, predicates: list[str], least: float, most: float, room: float | None
    ) -> list[str]:
        """The predicates that remove enough wanted pairs, and not too many others.

        Each takes over `least` wanted pairs, at most `most` others, and at most `room` in all. The
        thresholds of one similarity nest, so asking about all costs little more than one.
        """
        bins = {x: self._by_label(x if self.blocking else f"NOT {x}") for x in predicates}
        lean = self.cleaner.lean * self.error / 5
        if self.counts_only:
            counts = self._counts([rows for pair in bins.values() for rows in pair])
            return [
                predicate
                for predicate, gain, harm in zip(predicates, counts[::2], counts[1::2], strict=True)
                if gain + lean > least
                and harm + lean <= most
                and (room is None or gain + harm + lean <= room)
            ]
        for rows, threshold, above in (
            ("{1}", most, False),
            ("{0}", least, True),
            ("{0} OR {1}", room, False),
        ):
            if predicates and threshold is not None:
                asked = [rows.format(*bins[predicate]) for predicate in predicates]
                found = self._ask(asked, f"HAVING COUNT(*) > {threshold - lean:.0f}")
                places = {each.index for each in found}
                predicates = [x for at, x in enumerate(predicates) if (at in places) == above]
        return predicates

    def _by_label(self, taken: str) -> list[str]:
        """The remaining pairs that a predicate takes, split into the wanted ones and the others."""
        remaining = f"NOT ({self.rule})" if self.blocking else self.rule
        labels = (1, 0) if self.blocking else (0, 1)
        return [f"{remaining} AND {taken} AND label = {label}" for label in labels]

    def _counts(self, bins: list[str]) -> list[float]:
        return [each.value or 0 for each in self._ask(bins)]

    def _ask(self, bins: list[str], clause: str = "") -> list[apexdp.Bin]:
        return self.apex.ask(
            f"BIN {self.dataset} ON COUNT(*) WHERE W = {{{', '.join(bins)}}} {clause} "
            f"ERROR {self.error} CONFIDENCE {CONFIDENCE}"
        ).bins
