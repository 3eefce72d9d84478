"""Checks that the bins of a SELECT are not too many, too large or too slow to count."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from analyzer_service.language.syntax import Fault, Node
from analyzer_service.query import conditions
from analyzer_service.query.conditions import RowSet, Within
from analyzer_service.query.terms import Term
from apexdp._common.limits import MAX_EFFORT
from apexdp._services.cells import effort, is_countable
from apexdp._services.values import Key, ValueSet
from apexdp._services.workload import MalformedWorkload, Workload

_SAMPLE = 300  # bins from which the work of counting many is estimated


def too_many(node: Node, most: int) -> Fault:
    """The error for a query with more than `most` groups."""
    return Fault(
        node.start,
        f"This query may have {most:,} bins, and has more. Use wider ones, or fewer keys, or "
        "narrow a key with WHERE.",
    )


def tests_in(rows: RowSet) -> Iterator[Within]:
    """The tests of single terms that a set of rows is made of."""
    if isinstance(rows, Within):
        yield rows
    else:
        for part in rows.parts:
            yield from tests_in(part)


def edges_in(sets: Iterable[RowSet]) -> dict[Term, set[Key]]:
    """For each term that some sets of rows test, the keys at which they cut it."""
    edges: dict[Term, set[Key]] = defaultdict(set)
    for rows in sets:
        for term, values in [rows] if isinstance(rows, Within) else tests_in(rows):
            edges[term].update(values.edges)
    return edges


def can_count(
    declared: Sequence[RowSet], leftovers: Sequence[RowSet], edges: dict[Term, set[Key]]
) -> bool:
    """Whether the data service would count all these bins. They cut their terms at `edges`.

    Writing a large workload is slow. So a sample is tried first, cut at all the edges, and settles
    it if it is far from the limit.
    """
    cuts = [Within(term, ValueSet(tuple(sorted(x)), True)) for term, x in edges.items()]
    step = (len(declared) + len(leftovers)) // _SAMPLE + 1
    try:
        if step > 1:
            sample = [*declared[::step], *leftovers[::step], leftovers[-1], *cuts]
            groups = Workload.from_message(conditions.workload(sample)).groups
            if 4 * step * sum(map(effort, groups)) <= MAX_EFFORT:
                return True
        return is_countable(Workload.from_message(conditions.workload([*declared, *leftovers])))
    except MalformedWorkload:
        return False
