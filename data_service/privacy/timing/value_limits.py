"""Refuses a job that could list too many values for the memory or the longest padded time.

It reads only the plans and the public bounds, so a refusal reveals no more than a reply's time.
"""

from apexdp._common.limits import MAX_BINNED_VALUES, MAX_HELD_VALUES, MAX_VALUES
from data_service.privacy.checks import require
from data_service.privacy.jobs import Job, Run
from data_service.privacy.timing.bounds import Bounds
from data_service.privacy.timing.counting import most_bins
from data_service.privacy.timing.estimate import most_values

_CAUSE = "on a table of this size, its DISTINCT aggregates or quantiles could"
_OTHER_FIXES = (
    "A quantile lists none if it is of a column and has a width. The owner may be able to allow "
    "it, by declaring a close rows_at_most"
)


def check_values(job: Job, bounds: Bounds) -> None:
    """Raise `PlanRefused` if a job could list too many values on a table within the bounds."""
    binned = 0
    for reading, served in job.scans:
        if not reading.by_value:
            continue
        found = most_values(reading, job, bounds)
        require(
            max(found, default=0) <= MAX_VALUES and sum(found) <= MAX_HELD_VALUES,
            f"{_CAUSE} list more values than fit in memory. Use a value that is rounded in the "
            f"table, or group by fewer different things. {_OTHER_FIXES}",
        )
        for at in served:
            run = job.runs[at]
            once = sum(values * bins for values, bins in zip(found, _overlaps(run), strict=True))
            binned += len(run.reading.summands) * once
    require(
        binned <= MAX_BINNED_VALUES,
        f"{_CAUSE} take too long to list the values of every bin. Use fewer bins that overlap, or "
        f"ask for fewer such aggregates at once. {_OTHER_FIXES}",
    )


def _overlaps(run: Run) -> list[int]:
    """For each group, the most bins that list one value. A row in more than stated is dropped."""
    most = [most_bins(group) for group in run.workload.groups]
    return list(map(min, most, getattr(run.plan, "sensitivities", None) or most))
