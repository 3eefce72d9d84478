"""All that the mechanisms need to know of a workload. None of it depends on the accuracy."""

from dataclasses import dataclass

from apexdp._cells import Ints
from apexdp._limits import MAX_MEASUREMENTS
from apexdp._workload import Workload
from translator_service.boxes import as_product
from translator_service.sensitivity import listing, nesting, sensitivity
from translator_service.strategies.tuning import Tuned, tune

_MOST_TUNED_BINS = 2**15
_MOST_TUNED_GROUPS = 64


@dataclass(frozen=True)
class Shape:
    bins: int
    sensitivities: list[int]  # of each group
    nesting: Ints | None  # the bins from the innermost out, if they nest
    strategies: list[Tuned]  # one for each group, or none

    @property
    def sensitivity(self) -> int:
        """Groups share no column, so one row can be at the worst point of each."""
        return sum(self.sensitivities)


def shape_of(workload: Workload) -> Shape:
    groups = workload.groups
    thrift = (len(groups) + 1) // 2  # many groups share the steps that two would get
    tunable = workload.size <= _MOST_TUNED_BINS and len(groups) <= _MOST_TUNED_GROUPS
    sensitivities, strategies, order = [], [], None
    for group in groups:
        listed, product = listing(group, thrift), as_product(group)
        sensitivities.append(sensitivity(group, listed, product))
        if len(groups) == 1 and listed is not None:
            order = nesting(listed)
        if tunable and (tuned := tune(group, listed, product, thrift)):
            strategies.append(tuned)
        else:
            tunable = False
    tunable = tunable and sum(tuned.measurements for tuned in strategies) <= MAX_MEASUREMENTS
    return Shape(workload.size, sensitivities, order, strategies if tunable else [])
