"""The list in a query's braces, expanded into labelled sets of rows."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import product

from analyzer_service.language import conditions, syntax
from analyzer_service.language.conditions import Rows, joined
from analyzer_service.language.generators import GENERATORS, Bins, generated
from analyzer_service.language.predicates import rows_where
from analyzer_service.language.syntax import Fault, Node
from analyzer_service.language.terms import Scope
from apexdp._limits import MAX_BINS, MAX_LABELS, MAX_TESTS

_SPACING = re.compile(r"""('[^']*+'|"[^"]*+")|(?:\s|--[^\n]*+)++""")


def spelling(node: Node, text: str) -> str:
    """A node as the analyst wrote it, on one line and without comments."""
    written = text[node.start : node.end]
    if written.isprintable() and "  " not in written and "--" not in written:
        return written
    return _SPACING.sub(lambda found: found[1] or " ", written)


def single(label: str, rows: Rows) -> Bins:
    return Bins(1, lambda _: (label, rows))


def factors_of(entry: syntax.Bin, scope: Scope, text: str) -> list[Bins]:
    """One entry of the list, as the factors of a product."""
    node = entry.condition
    parts = list(_conjuncts(node))
    if not any(map(_is_generator, parts)):
        label = spelling(node, text) if entry.label is None else entry.label
        return [single(label, rows_where(node, scope))]
    if entry.label is not None:
        raise Fault(node.start, "AS names one bin, and a generator makes many. Leave it out.")
    return [
        generated(part, scope)
        if isinstance(part, syntax.Call) and _is_generator(part)
        else single(spelling(part, text), rows_where(part, scope))
        for part in parts
    ]


def expanded(entries: Sequence[tuple[int, list[Bins]]]) -> tuple[list[str], list[Rows]]:
    """Every product's bins, the leftmost factor varying slowest. An entry has its place."""
    _check_size(entries)
    labels, bins = [], []
    for _, factors in entries:
        made = [[factor.at(at) for at in range(factor.size)] for factor in factors]
        if len(made) == 1:
            labels += [label for label, _ in made[0]]
            bins += [rows for _, rows in made[0]]
            continue
        for choice in product(*made):
            labels.append(" AND ".join([label for label, _ in choice]))
            bins.append(joined(True, [rows for _, rows in choice]))
    return labels, bins


def _check_size(entries: Sequence[tuple[int, list[Bins]]]) -> None:
    bins = tests = characters = 0
    for place, factors in entries:
        count = math.prod(factor.size for factor in factors)
        bins += count
        tests += count * (len(factors) > 1)
        if bins > MAX_BINS:
            raise Fault(place, f"The query has more than {MAX_BINS:,} bins. Use wider ones.")
        for factor in factors:
            label, rows = factor.at(factor.size - 1)
            tests += count * conditions.size(rows)
            characters += count * (len(label) + len(" AND "))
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


def _is_generator(node: Node) -> bool:
    return isinstance(node, syntax.Call) and node.function in GENERATORS
