"""The list in a query's braces, expanded into labelled sets of rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

from analyzer_service.language import syntax
from analyzer_service.language.binding.generators import Bins, generated, is_generator
from analyzer_service.language.binding.predicates import rows_where
from analyzer_service.language.binding.scope import Scope
from analyzer_service.language.syntax import Fault, Node
from analyzer_service.query import conditions
from analyzer_service.query.conditions import EVERY_ROW, Rows, joined
from apexdp._common.limits import MAX_LABELS, MAX_TESTS


def single(label: str, rows: Rows) -> Bins:
    return Bins(1, lambda _: (label, rows))


def factors_of(entry: syntax.Bin, scope: Scope) -> list[Bins]:
    """One entry of the list, as the factors of a product."""
    node = entry.condition
    parts = list(_conjuncts(node))
    if not any(map(is_generator, parts)):
        label = scope.spelling(node) if entry.label is None else entry.label
        return [single(label, rows_where(node, scope))]
    if entry.label is not None:
        raise Fault(node.start, "AS names one bin, and a generator makes many. Leave it out.")
    return [
        generated(part, scope)
        if is_generator(part)
        else single(scope.spelling(part), rows_where(part, scope))
        for part in parts
    ]


def expanded(
    entries: Sequence[tuple[int, list[Bins]]], most: int, where: Rows = EVERY_ROW
) -> tuple[list[str], list[Rows]]:
    """Every product's bins, the leftmost factor varying slowest. An entry has its place."""
    total = 0
    for place, factors in entries:
        if (total := total + math.prod(factor.size for factor in factors)) > most:
            raise Fault(place, f"This query may have {most:,} bins, and has more. Use wider ones.")
    shared = [] if where == EVERY_ROW else [where]
    shared_tests = sum(map(conditions.size, shared))
    # First from one bin of each factor, which is quick, and then from all: their sizes can differ.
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


def _check_size(
    entries: Sequence[tuple[int, list[Bins]]],
    shared_tests: int,
    sample: Callable[[Bins], list[tuple[str, Rows]]],
) -> None:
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
    if isinstance(node, syntax.Junction) and node.every:
        for part in node.parts:
            yield from _conjuncts(part)
    else:
        yield node
