"""Expands a BIN query's list into labelled bins.

Each entry is a product of factors. For example, VALUES(sex) AND HISTOGRAM(age, 10) has two factors,
and gives one bin for each combination of a sex and an age range. A plain condition is a factor with
one bin.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

from analyzer_service.language import syntax
from analyzer_service.language.groups.generators import Bins, generated_bins, is_generator
from analyzer_service.language.rows.predicates import rows_where
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Fault, Node
from analyzer_service.query import conditions
from analyzer_service.query.conditions import EVERY_ROW, RowSet, joined
from apexdp._common.limits import MAX_LABELS, MAX_TESTS


def single_bin(label: str, rows: RowSet) -> Bins:
    """A factor that has only one bin."""
    return Bins(1, lambda _: (label, rows))


def factors_of(entry: syntax.Bin, scope: Scope) -> list[Bins]:
    """The factors of one entry in a BIN query's list."""
    node = entry.condition
    parts = list(_conjuncts(node))
    if not any(map(is_generator, parts)):
        label = scope.spelling(node) if entry.label is None else entry.label
        return [single_bin(label, rows_where(node, scope))]
    if entry.label is not None:
        raise Fault(node.start, "AS names one bin, and a generator makes many. Leave it out.")
    return [
        generated_bins(part, scope)
        if is_generator(part)
        else single_bin(scope.spelling(part), rows_where(part, scope))
        for part in parts
    ]


def expand(
    entries: Sequence[tuple[int, list[Bins]]], most: int, where: RowSet = EVERY_ROW
) -> tuple[list[str], list[RowSet]]:
    """The labels and the rows of all bins. Within a product, the first factor varies slowest.

    Each entry is an offset in the text, for errors, and the factors of one product. Every bin is
    restricted to the rows in `where`. More than `most` bins raise `Fault`.
    """
    total = 0
    for place, factors in entries:
        if (total := total + math.prod(factor.size for factor in factors)) > most:
            raise Fault(place, f"This query may have {most:,} bins, and has more. Use wider ones.")
    shared = [] if where == EVERY_ROW else [where]
    shared_tests = sum(map(conditions.size, shared))
    # Estimate the size from one bin of each factor, which is quick. Then check products again with
    # all their bins, because bins can differ in size.
    _check_size(entries, shared_tests, lambda factor: [factor.at(factor.size - 1)])
    every = {id(x): [x.at(at) for at in range(x.size)] for _, factors in entries for x in factors}
    _check_size([x for x in entries if len(x[1]) > 1], shared_tests, lambda x: every[id(x)])
    labels, bins = [], []
    for _, factors in entries:
        made = [every[id(factor)] for factor in factors]
        if len(made) == 1 and not shared:
            labels += [label for label, _ in made[0]]
            bins += [rows for _, rows in made[0]]
            continue
        for choice in product(*made):
            labels.append(" AND ".join([label for label, _ in choice]))
            bins.append(joined(True, shared + [rows for _, rows in choice]))
    return labels, bins


def fits(factors: list[Bins], where: RowSet) -> bool:
    """Whether all combinations of some factors' bins are within the limits on tests and labels."""
    shared_tests = 0 if where == EVERY_ROW else conditions.size(where)
    try:
        _check_size([(0, factors)], shared_tests, lambda factor: [factor.at(factor.size - 1)])
        if len(factors) > 1:
            _check_size([(0, factors)], shared_tests, lambda x: [*map(x.at, range(x.size))])
    except Fault:
        return False
    return True


def _check_size(
    entries: Sequence[tuple[int, list[Bins]]],
    shared_tests: int,
    sample: Callable[[Bins], list[tuple[str, RowSet]]],
) -> None:
    """Raise `Fault` if the bins would have too many tests, or too much label text.

    The totals are extrapolated from the bins that `sample` returns for each factor.
    """
    tests = characters = 0
    for place, factors in entries:
        count = math.prod(factor.size for factor in factors)
        tests += count * ((len(factors) > 1) + shared_tests)
        for made in map(sample, factors):
            times = count // len(made)
            tests += times * sum(conditions.size(rows) for _, rows in made)
            characters += times * sum(len(label) + len(" AND ") for label, _ in made)
        if tests > MAX_TESTS or characters > MAX_LABELS:
            raise Fault(
                place,
                f"Written out, the bins have more than {MAX_TESTS:,} tests or {MAX_LABELS:,} "
                "characters. Use fewer or simpler bins.",
            )


def _conjuncts(node: Node) -> Iterator[Node]:
    """The conditions that a node joins with AND, or else the node itself."""
    if isinstance(node, syntax.Junction) and node.every:
        for part in node.parts:
            yield from _conjuncts(part)
    else:
        yield node
