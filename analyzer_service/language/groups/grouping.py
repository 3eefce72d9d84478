"""The groups of a SELECT: a bin and keys for each one that a row could be in.

The declared groups come first. They are the combinations of the items' groups that WHERE and the
look-up tables do not rule out. The leftover bins follow, for rows with a key that is NULL or is
outside the schema. All of this is worked out from the schema and the query, and never from a row.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from analyzer_service.language.groups.bins import fits
from analyzer_service.language.groups.combinations import Combinations
from analyzer_service.language.groups.factors import Factor, factor_of
from analyzer_service.language.groups.limits import can_count, too_many
from analyzer_service.language.groups.products import Product, product_of
from analyzer_service.language.ranges.inference import Inference
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Fault, Node
from analyzer_service.query import conditions
from analyzer_service.query.conditions import NO_ROW, RowSet, joined
from analyzer_service.query.tables import Flags, Values
from apexdp._common.limits import MAX_BINS, MAX_LABELS, MAX_TESTS
from apexdp._services.cells import Ints
from apexdp._services.expressions import Cells

_MOST_WORK = 60_000_000
_CELLS_A_TEST = 200
# Leftover bins are pooled if there are more than so many, plus so many for each declared group.
_SPARE_LEFTOVERS, _LEFTOVERS_A_GROUP = 1_000, 4
_MOST_UNPOOLED = 10_000  # more than this would slow a large query down


class Listing(NamedTuple):
    """The groups as an answer's field `bins` lists them, even those that are ruled out."""

    labels: list[str]
    keys: list[Values]  # for each item, its key in each group
    places: list[int]  # where each declared bin is in the list


@dataclass(frozen=True, kw_only=True)
class Groups:
    """The bins of a SELECT, with their keys. There may be none, if WHERE rules out every row."""

    bins: list[RowSet]  # the declared groups, and then the leftover bins
    declared: int  # how many are declared groups
    keys: list[Values]  # for each item, its key in each bin
    # For each item, the bins in which its key is outside the schema, and so is given as NULL. A bin
    # that pools rows with different keys is marked for every item.
    outside: list[Flags]
    disjoint: bool  # no row is in two bins. If not, there are no leftover bins
    complete: bool  # every row that passes WHERE is in some bin
    listing: Callable[[], Listing]


def groups_of(
    nodes: list[Node],
    scope: Scope,
    where: RowSet,
    *,
    most: int,
    each_outside: bool = False,
    most_listed: int = MAX_BINS,
) -> Groups:
    """The groups of some GROUP BY items, within the rows of `where`. There are at most `most` bins.

    One bin holds all rows with a key outside the schema. With `each_outside`, there is a bin for
    each combination of keys instead, and no bin ever pools several. Raises `Fault` if an item's
    values cannot be listed, or if there are too many groups. The listing has the groups that are
    ruled out too, unless that makes it longer than `most_listed`.
    """
    if not nodes:
        return Groups(
            bins=[joined(True, [where])],
            declared=1,
            keys=[],
            outside=[],
            disjoint=True,
            complete=True,
            listing=lambda: Listing(["all rows"], [], [0]),
        )
    inference = Inference(scope, where, most_values=MAX_BINS, most_work=_MOST_WORK)
    factors: list[Factor] = []
    for node in nodes:
        factors.append(factor_of(node, inference, most))
        if sum(len(each.rows) for each in factors) > 2 * MAX_BINS:
            raise too_many(nodes[0], most)
    combinations = Combinations(factors, where, inference)
    groups = combinations.possible(0)
    if groups is None or groups.shape[1] > MAX_BINS:
        raise too_many(nodes[0], most)
    declared = product_of(factors, where, groups, most_tests=MAX_TESTS)
    if declared is None or _characters(factors, declared.groups) > MAX_LABELS:
        raise Fault(
            nodes[0].start,
            f"Written out, the bins have more than {MAX_TESTS:,} tests or {MAX_LABELS:,} "
            "characters. Use fewer or simpler bins.",
        )
    if len(declared.rows) > most:
        raise too_many(nodes[0], most)
    disjoint, leftovers = all(each.disjoint for each in factors), None
    if disjoint:
        leftovers = _leftovers(
            factors, where, combinations, declared=declared, most=most, each_outside=each_outside
        )
    # A query with grouping sets comes here many times.
    listed = sum(len(each.rows) for each in factors)
    scope.spend(inference.tests + listed + combinations.cells // _CELLS_A_TEST, nodes[0])
    groups = np.hstack([declared.groups, leftovers.groups]) if leftovers else declared.groups
    return Groups(
        bins=declared.rows + (leftovers.rows if leftovers else []),
        declared=len(declared.rows),
        keys=[_at(x.keys(x.places), row) for x, row in zip(factors, groups, strict=True)],
        outside=[row > len(x.rows) for x, row in zip(factors, groups, strict=True)],
        disjoint=disjoint,
        complete=leftovers is not None,
        listing=cache(
            partial(_listing, factors, where, groups=declared.groups, most=min(most, most_listed))
        ),
    )


def _characters(factors: Sequence[Factor], groups: Ints) -> int:
    """The length of all the labels of some declared groups."""
    return sum(
        int(np.array([len(label) + len(" AND ") for label in factor.labels], np.int64)[row].sum())
        for factor, row in zip(factors, groups, strict=True)
    )


def _leftovers(
    factors: Sequence[Factor],
    where: RowSet,
    combinations: Combinations,
    *,
    declared: Product,
    most: int,
    each_outside: bool,
) -> Product | None:
    """The bins for all rows that are in no declared group, or None if no such bins fit."""
    sizes = np.array([[len(each.rows)] for each in factors])
    room = most - len(declared.rows)

    def with_pool(bins: Product, rests: list[RowSet]) -> Product | None:
        """The bins and one more, for the rows in any of `rests`, if they are within the limits."""
        pool = joined(True, [where, joined(False, rests)])
        if pool != NO_ROW:
            tests = bins.tests + conditions.size(pool)
            bins = Product([*bins.rows, pool], np.hstack([bins.groups, sizes + 1]), tests)
        if len(bins.rows) > room or declared.tests + bins.tests > MAX_TESTS:
            return None
        countable = not bins.rows or can_count(declared.rows, bins.rows, combinations.edges)
        return bins if countable else None

    outsides, found = [each.outside for each in factors], None
    limit = _SPARE_LEFTOVERS + _LEFTOVERS_A_GROUP * len(declared.rows)
    if (groups := combinations.possible(2 if each_outside else 1)) is not None:
        groups = groups[:, (groups >= sizes).any(axis=0)]
        if groups.shape[1] <= min(limit, MAX_BINS if each_outside else _MOST_UNPOOLED):
            bins = product_of(factors, where, groups, most_tests=MAX_TESTS - declared.tests)
            found = bins and with_pool(bins, [] if each_outside else outsides)
    if found or each_outside:
        return found
    return with_pool(Product([], sizes[:, :0], 0), outsides + [each.null for each in factors])


def _at(values: Values, places: Ints) -> Values:
    """The values at some places. Any place beyond the last is NULL."""
    size = len(values.keys)
    keys = np.concatenate([values.keys, Cells.listing(values.kind, [None]).keys])
    order = None if values.order is None else places
    return Values(values.kind, keys[np.minimum(places, size)], places >= size, order=order)


def _listing(factors: Sequence[Factor], where: RowSet, *, groups: Ints, most: int) -> Listing:
    """Every combination of the schema's groups if the limits allow, or else only `groups`."""
    shape = [each.every.size for each in factors]
    whole = all(each.declared for each in factors) and math.prod(shape) <= most
    if whole and fits([each.every for each in factors], where):
        chosen = [np.array(x.places, np.int64)[row] for x, row in zip(factors, groups, strict=True)]
        labels = [[each.every.at(at)[0] for at in range(each.every.size)] for each in factors]
        rows = np.indices(shape).reshape(len(shape), -1)
        return Listing(
            labels=[*map(" AND ".join, product(*labels))],
            keys=[
                _at(x.keys(range(x.every.size)), row) for x, row in zip(factors, rows, strict=True)
            ],
            places=np.ravel_multi_index(chosen, shape).tolist(),
        )
    pairs = [*zip(factors, groups, strict=True)]
    labels = [[factor.labels[at] for at in row.tolist()] for factor, row in pairs]
    return Listing(
        labels=[*map(" AND ".join, zip(*labels, strict=True))],
        keys=[_at(factor.keys(factor.places), row) for factor, row in pairs],
        places=[*range(groups.shape[1])],
    )
