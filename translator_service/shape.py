"""A workload's shape: everything that the mechanisms need to know about its bins to price it.

It does not depend on the accuracy, so one shape serves every accuracy that is asked for.
"""

from collections.abc import Collection
from dataclasses import dataclass

from apexdp._common.limits import MAX_STRATEGY_COUNTS
from apexdp._services.cells import Ints
from apexdp._services.workload import Workload
from translator_service.boxes import as_product
from translator_service.sensitivity import listing, nesting, sensitivity
from translator_service.strategies.tuning import Tuned, factorings, tune

_MOST_TUNED_BINS = 2**15
_MOST_TUNED_GROUPS = 64


@dataclass(frozen=True)
class Shape:
    """How a workload's bins overlap, and the strategies that were found for them."""

    bins: int  # how many there are
    sensitivities: list[int]  # for each group, the most of its bins that one row can be in
    nesting: Ints | None  # the bins from the innermost to the outermost, if they nest
    strategies: list[Tuned]  # for Laplace noise: one for each group, or none at all
    gaussian_strategies: list[Tuned]  # the same for Gaussian noise
    # Further bins, which `bins` does not count. Their error may be `leftover_factor` times larger.
    leftover_bins: int = 0
    leftover_factor: int = 1

    @property
    def sensitivity(self) -> int:
        """The most bins that one row can be in, or an upper bound on that.

        It is the sum over the groups: they share no column, so one row can be at the worst point of
        every group at once.
        """
        return sum(self.sensitivities)


def unexamined_shape(workload: Workload) -> Shape:
    """The shape that holds for any bins. It is for a request that states its own sensitivity."""
    return Shape(
        bins=workload.size,
        sensitivities=[len(group.bins) for group in workload.groups],
        nesting=None,
        strategies=[],
        gaussian_strategies=[],
    )


def shape_of(workload: Workload, norms: Collection[int]) -> Shape:
    """Analyze a workload, and search for its strategies if it is small enough.

    Strategies are tuned for each of `norms`: 1 for Laplace noise, and 2 for Gaussian noise.
    """
    groups = workload.groups
    work_divisor = (len(groups) + 1) // 2  # all groups share the work that two would get
    tunable = (
        bool(norms) and workload.size <= _MOST_TUNED_BINS and len(groups) <= _MOST_TUNED_GROUPS
    )
    sensitivities, to_tune, order = [], [], None
    for group in groups:
        listed, product = listing(group, work_divisor), as_product(group)
        sensitivities.append(sensitivity(group, listed, product))
        if len(groups) == 1 and listed is not None:
            order = nesting(listed)
        if tunable and (layouts := factorings(group, listed, product)):
            to_tune.append((group, layouts))
        else:
            tunable = False

    def strategies(norm: int) -> list[Tuned]:
        if not tunable or norm not in norms:
            return []
        found = [
            tune(group, layouts=layouts, work_divisor=work_divisor, norm=norm)
            for group, layouts in to_tune
        ]
        return found if sum(tuned.measurements for tuned in found) <= MAX_STRATEGY_COUNTS else []

    return Shape(
        bins=workload.size,
        sensitivities=sensitivities,
        nesting=order,
        strategies=strategies(1),
        gaussian_strategies=strategies(2),
    )
