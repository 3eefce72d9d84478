"""For each bin: exponential mechanisms that draw slots of a grid and intervals, and a noisy count.

A bin has n values, of which b are below a slot and c are below it or in it. For a share q, let
m = max(q, 1 − q). A row adds 1 to n, and 0 or 1 to b and c. So it moves each of q n − b, c − q n
and m n by at most m. A draw may aim at another rank than q n, to which a row adds from 0 to 1 as
well. The terms then move by at most 1, and m is taken as 1.

Every draw is from a public set of outcomes, each with the weight exp(−rate × penalty / 2m). Every
penalty is made from those terms and from public numbers, by negation, maximum and minimum, so a row
moves it by at most m too. That moves a weight, and the sum of all weights, by at most exp(rate / 2)
each. So a draw loses its rate, and as an exponential mechanism it has ρ = rate² / 8. The radius
depends on the slot, which is public by then. The count loses its rate, and has ρ = rate² / 2.

The losses of a bin's draws add up, and a row is in at most Δ bins.

Ranks are in millionths. `counts_only` keeps n below 2.4e11, so they fit in 64 bits.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from apexdp._common import limits
from apexdp._services.cells import Ints
from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from apexdp.v1.plan_pb2 import Quantile, QuantileDraw, QuantilePlan, QuantileSearch
from data_service.engines.table import seconds_left
from data_service.privacy import checks, noise
from data_service.privacy.counts import Rows, ValueRows
from data_service.privacy.outcome import Outcome
from data_service.privacy.properties import Properties

_WHOLE = 10**6
_GREATEST_RATE = Epsilon.parse("1000000000")  # penalties can differ by as little as a millionth
_GREATEST_MARGIN = 10**18
_FAR = 2**61  # beyond every rank and margin
_MOST_RADII = 256


class _Runs(NamedTuple):
    """A bin's grid, as runs of slots with the same b and c. Its two ends are runs of their own."""

    starts: Ints  # each run's first slot, and at the end the one after the grid's last
    ranks: Ints  # for each of `starts`, the values below it, in millionths


def properties(plan: QuantilePlan) -> Properties:
    """If `_bin_loss` is r, a row has ρ = Δ r² / d = (Δ r)² / Δ d. d is 8, or 2 if r is an ε."""
    rounded = plan.quantile.HasField("rounded")
    return Properties(
        pure=not plan.concentrated,
        rho_divisor=(8 if plan.concentrated else 2) * max(sum(plan.sensitivities), 1),
        counts_only=True,
        extra_axes=[] if rounded else [plan.quantile.grid],
        values=plan.quantile.rounded if rounded else None,
        seconds_a_value=(0.4e-6 + 0.15e-6 * len(plan.search.draws)) * rounded,
    )


def loss(plan: QuantilePlan, workload: Workload) -> Epsilon:
    """Check the plan, and return Δ times the most that a bin loses."""
    slots, draws = _slots(plan.quantile), len(plan.search.draws)
    checks.require(0 < draws * workload.size <= 2 * limits.MAX_QUANTILES, "too few or many draws")
    checks.require(workload.size <= limits.MAX_QUANTILE_BINS, "too many bins")
    if not plan.quantile.HasField("rounded"):
        cells = slots * draws * workload.size
        checks.require(slots <= limits.MAX_QUANTILE_SLOTS + 1, "too many slots")
        checks.require(cells <= 2 * limits.MAX_QUANTILE_CELLS, "too many cells")
    fit = len(plan.radii) <= _MOST_RADII and max(plan.radii, default=0) <= slots
    checks.require(fit, "the radii are out of range")
    searches = [plan.search, plan.leftover_search] if plan.leftover_bins else [plan.search]
    checks.require(len(searches[-1].draws) == draws, "the searches differ in length")
    most = max(_bin_loss(search, concentrated=plan.concentrated) for search in searches)
    return most * checks.sensitivity(plan.sensitivities, workload)


def _bin_loss(search: QuantileSearch, *, concentrated: bool) -> Epsilon:
    """Check a search, and return its ε, or else a number r such that its ρ is r² / 8."""
    rates = []
    for draw in search.draws:
        margin = max(map(abs, (draw.exact_shift, draw.inset, draw.floor, draw.empty, draw.depth)))
        checks.require(draw.millionths <= _WHOLE, "the share is above 1")
        checks.require(margin <= _GREATEST_MARGIN, "a margin is out of range")
        rates += [checks.rate(draw.rate, _GREATEST_RATE).exact, _rate(draw, "radius_rate")]
    counting = _rate(search, "count_rate")
    if concentrated:
        return Epsilon.root(sum(rate**2 for rate in rates) + (2 * counting) ** 2)
    return Epsilon.cost(sum(rates) + counting)


def _rate(message: QuantileDraw | QuantileSearch, name: str) -> Fraction:
    """One of a message's rates, checked, or 0 if it is unset."""
    rate = getattr(message, name)
    return checks.rate(rate, _GREATEST_RATE).exact if rate.decimal else Fraction(0)


def seconds(plan: QuantilePlan, workload: Workload) -> float:
    """The longest that a run takes, apart from counting and from `seconds_a_value`."""
    listed = 0 if plan.quantile.HasField("rounded") else _slots(plan.quantile)
    a_bin = len(plan.search.draws) * (0.6e-3 + 40e-9 * listed) + 0.1e-3 + 10e-9 * listed
    counted = bool(plan.search.count_rate.decimal or plan.leftover_search.count_rate.decimal)
    return 1e-3 + 1e-6 * listed + workload.size * (a_bin + counted * noise.seconds(1))


def run(plan: QuantilePlan, rows: Rows | ValueRows) -> Outcome:
    """Make each bin's draws. plan.proto describes the lists that they are returned in."""
    size, radii = rows.workload.size, np.array(plan.radii, np.int64)
    found = np.zeros((2 * len(plan.search.draws) + 1, size), np.int64)
    for index, runs in _rounded(plan, rows) if isinstance(rows, ValueRows) else _listed(plan, rows):
        search = plan.search if index < size - plan.leftover_bins else plan.leftover_search
        for at, draw in enumerate(search.draws):
            seconds_left(rows.deadline)
            found[2 * at, index] = slot = _slot(draw, runs)
            exact = draw.HasField("exact_shift")
            found[2 * at + 1, index] = -1 if exact else _radius(draw, runs, slot=slot, radii=radii)
        found[-1, index] = -1
        if rate := _rate(search, "count_rate"):
            count = int(runs.ranks[-1] // _WHOLE + noise.laplace(rate, 1)[0])
            found[-1, index] = count if count >= search.least_count else 0
    return Outcome(loss(plan, rows.workload), counts=found.ravel())


def _slots(quantile: Quantile) -> int:
    """How many slots the grid has, without NULL's."""
    if quantile.HasField("rounded"):
        return quantile.rounded.greatest - quantile.rounded.least + 1
    grid = quantile.grid
    return len(grid.integer_edges) + len(grid.number_edges) + len(grid.text_edges) + 1


def _listed(plan: QuantilePlan, rows: Rows) -> Iterator[tuple[int, _Runs]]:
    """Each bin's index and runs, where the grid is the scan's last axis. Each slot is a run."""
    starts = np.arange(1, _slots(plan.quantile) + 2)
    for place, group in enumerate(rows.workload.groups):
        points, counts = rows.in_some_bin(place, plan.sensitivities[place])
        slots = np.ascontiguousarray(points[-1])
        for index, (start, stop, inside) in zip(group.bins, rows.stretches(place), strict=True):
            histogram = np.zeros(len(starts), np.int64)
            held = counts[start:stop] if inside is None else counts[start:stop] * inside
            np.add.at(histogram, slots[start:stop], held)
            histogram[0] = 0  # NULLs
            yield index, _Runs(starts, np.cumsum(histogram) * _WHOLE)


def _rounded(plan: QuantilePlan, rows: ValueRows) -> Iterator[tuple[int, _Runs]]:
    """The same for rounded values. A slot with a value is a run, and so is each gap between."""
    last = _slots(plan.quantile)
    for index, values, counts in rows.bin_values(plan.sensitivities):
        slots = values - plan.quantile.rounded.least + 1
        starts = np.sort(np.concatenate([slots, slots + 1, [1, 2, last, last + 1]]), kind="stable")
        starts = starts[np.diff(starts, prepend=0) > 0]
        below = np.append(0, np.cumsum(counts))[np.searchsorted(slots, starts)]
        yield index, _Runs(starts, below * _WHOLE)


def _slot(draw: QuantileDraw, runs: _Runs) -> int:
    """A slot whose penalty is max(b − aim, aim − c, floor − m n), or 0 for none.

    The first slot has no b and the last has no c, since no answer lies beyond them. A run is drawn
    by its total weight, and then one of its slots uniformly.
    """
    count = int(runs.ranks[-1]) // _WHOLE
    aim, most = draw.millionths * count, _WHOLE
    if draw.HasField("exact_shift"):
        aim = max(aim + draw.exact_shift, 0) // _WHOLE * _WHOLE + _WHOLE // 2
    elif draw.HasField("inset"):
        upper = 2 * draw.millionths > _WHOLE
        aim = min(aim, count * _WHOLE - draw.inset) if upper else max(aim, draw.inset)
    else:
        most = max(draw.millionths, _WHOLE - draw.millionths)
    penalties = _from_crossing(runs.ranks[1:-1] - aim).clip(draw.floor - most * count)
    starts, sizes = runs.starts[:-1], np.diff(runs.starts)
    if draw.HasField("empty"):
        penalties = np.append(penalties, most * count - draw.empty)
        starts, sizes = np.append(starts, 0), np.append(sizes, 1)
    at = _index(penalties, sizes, _rate(draw, "rate") / (2 * most))
    return int(starts[at]) + noise.subset(int(sizes[at]), 1)[0]


def _radius(draw: QuantileDraw, runs: _Runs, *, slot: int, radii: Ints) -> int:
    """A radius near the least at which the slots around `slot` reach `depth` past the rank q n.

    Their reach is min(q n − b, c − q n), without a side on which they pass the grid's end.
    """
    last, rate = int(runs.starts[-1]) - 1, _rate(draw, "radius_rate")
    if not rate:
        return last
    aim = draw.millionths * (int(runs.ranks[-1]) // _WHOLE)

    def below(slots: Ints) -> Ints:
        """A run of several slots holds no value, so each has the rank of its start."""
        return runs.ranks[np.searchsorted(runs.starts, slots.clip(1), "right") - 1]

    down = np.where(slot - radii > 1, aim - below(slot - radii), _FAR)
    up = np.where(slot + radii < last, below(slot + radii + 1) - aim, _FAR)
    penalties = _from_crossing(np.minimum(down, up) - draw.depth)
    most = max(draw.millionths, _WHOLE - draw.millionths)
    at = _index(penalties, np.ones(len(penalties), np.int64), rate / (2 * most))
    return int(radii[at]) if at < len(radii) else last


def _from_crossing(rising: Ints) -> Ints:
    """For each place before, between and after some numbers: how far they are from 0 there.

    It is the greater of the number before and minus the number after. So it is negative only at the
    place where rising numbers cross 0.
    """
    found: Ints = np.maximum(np.append(-_FAR, rising), np.append(-rising, -_FAR))
    return found


def _index(penalties: Ints, sizes: Ints, scale: Fraction) -> int:
    """An index drawn with the weight size × exp(−scale × penalty)."""
    excess = penalties - penalties.min()  # so that floats are accurate near the largest weight
    return noise.weighted_index(
        np.log(sizes) - float(scale) * excess, lambda at: (int(sizes[at]), scale * int(excess[at]))
    )
