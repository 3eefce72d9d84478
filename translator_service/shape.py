"""All that the mechanisms need to know of a workload. None of it depends on the accuracy."""

from collections.abc import Collection
from dataclasses import dataclass

from apexdp._common.limits import MAX_MEASUREMENTS
from apexdp._services.cells import Ints
from apexdp._services.workload import Workload
from translator_service.boxes import as_product
from translator_service.sensitivity import listing, nesting, sensitivity
from translator_service.strategies.tuning import Tuned, factorings, tune

_MOST_TUNED_BINS = 2**15
_MOST_TUNED_GROUPS = 64


@dataclass(frozen=True)
class Shape:
    bins: int
    sensitivities: list[int]  # of each group
    nesting: Ints | None  # the bins from the innermost out, if they nest
    strategies: list[Tuned]  # one for each group, or none
    gaussian_strategies: list[Tuned]

    @property
    def sensitivity(self) -> int:
        """Groups share no column, so one row can be at the worst point of each."""
        return sum(self.sensitivities)


def shape_of(workload: Workload, norms: Collection[int]) -> Shape:
    """Strategies are tuned for each of `norms`: 1 for Laplace noise, and 2 for Gaussian."""
    groups = workload.groups
    thrift = (len(groups) + 1) // 2  # many groups share the steps that two would get
    tunable = (
        bool(norms) and workload.size <= _MOST_TUNED_BINS and len(groups) <= _MOST_TUNED_GROUPS
    )
    sensitivities, options, order = [], [], None
    for group in groups:
        listed, product = listing(group, thrift), as_product(group)
        sensitivities.append(sensitivity(group, listed, product))
        if len(groups) == 1 and listed is not None:
            order = nesting(listed)
        if tunable and (ways := factorings(group, listed, product)):
            options.append((group, ways))
        else:
            tunable = False

    def strategies(norm: int) -> list[Tuned]:
        if not tunable or norm not in norms:
            return []
        found = [tune(group, options=ways, thrift=thrift, norm=norm) for group, ways in options]
        return found if sum(tuned.measurements for tuned in found) <= MAX_MEASUREMENTS else []

    return Shape(
        bins=workload.size,
        sensitivities=sensitivities,
        nesting=order,
        strategies=strategies(1),
        gaussian_strategies=strategies(2),
    )
