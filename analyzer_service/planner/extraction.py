"""Reads a measurement's noisy cells from a run's response. All of it is post-processing."""

from collections import defaultdict

import numpy as np

from analyzer_service.planner.plans import PlannedMeasurement
from analyzer_service.query.measurements import NoisyCells
from analyzer_service.results.values import passes
from apexdp.v1 import data_pb2


def cells_from(planned: PlannedMeasurement, response: data_pb2.RunPlanResponse) -> NoisyCells:
    """The cells of the measurement's own bins.

    A stored answer or a range family may have more bins, in another order. It may also have counts
    where the measurement wants only a choice of bins, which is then made from those counts.
    """
    bins, candidate = planned.priced.bins, planned.candidate
    request = planned.priced.measurement.request
    if candidate.is_fresh:
        chosen = [bins[at] for at in response.chosen]
        return NoisyCells(bins, response.counts, chosen, request=request)
    keys, goal = planned.priced.footprint.keys, request.goal
    places = _places(keys, candidate.footprint.keys)
    if candidate.selects:
        taken = set(response.chosen)
        ranked = sorted(range(len(keys)), key=lambda at: (places[at] not in taken, keys[at]))
        # A stored top k may hold empty bins that are not wanted here. Any other bin is as high as
        # those, so it can take their place.
        size = goal.limit or sum(place in taken for place in places)
        return NoisyCells(bins, chosen=sorted(bins[at] for at in ranked[:size]))
    starts = range(0, len(response.counts), len(candidate.footprint.keys))  # of each list
    counts = [response.counts[start + place] for start in starts for place in places]
    if goal.HasField("threshold"):
        above = np.flatnonzero(passes(np.array(counts), goal))
        return NoisyCells(bins, chosen=[bins[at] for at in above.tolist()])
    if goal.HasField("limit"):  # a key is a hash, so ties fall at random, and the same each time
        ranked = sorted(range(len(keys)), key=lambda at: (-counts[at], keys[at]))
        return NoisyCells(bins, chosen=sorted(bins[at] for at in ranked[: goal.limit]))
    return NoisyCells(bins, counts, request=request)


def _places(wanted: list[bytes], stored: list[bytes]) -> list[int]:
    """Where each wanted bin is stored. Equal bins pair off in order, and any more take the last."""
    places: dict[bytes, list[int]] = defaultdict(list)
    for at in reversed(range(len(stored))):
        places[stored[at]].append(at)
    return [places[key].pop() if len(places[key]) > 1 else places[key][0] for key in wanted]
