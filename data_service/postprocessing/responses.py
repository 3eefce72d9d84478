"""A mechanism's outcome, turned into the response that the analyzer gets."""

import numpy as np

from apexdp._services.cells import Ints
from apexdp.v1 import data_pb2
from data_service.postprocessing.least_squares import estimate_bins
from data_service.privacy.jobs import Run
from data_service.privacy.outcome import Outcome, highest


def build_response(run: Run, outcome: Outcome) -> data_pb2.RunPlanResponse:
    """Estimate the bins if a strategy was measured, and then apply any threshold or top k."""
    noisy = _estimates(run, outcome) if outcome.measured else outcome.counts
    if noisy is None:
        return data_pb2.RunPlanResponse(chosen=outcome.chosen)
    if outcome.release.HasField("at_least"):
        above = np.flatnonzero(noisy >= outcome.release.at_least)
        return data_pb2.RunPlanResponse(chosen=above.tolist())
    if outcome.release.HasField("top"):
        return data_pb2.RunPlanResponse(chosen=sorted(highest(noisy, outcome.release.top).tolist()))
    return data_pb2.RunPlanResponse(counts=noisy.tolist())


def _estimates(run: Run, outcome: Outcome) -> Ints:
    estimates = np.zeros(run.workload.size, np.int64)
    for strategy, values in outcome.measured:
        estimates[strategy.group.bins] = estimate_bins(strategy, values)
    return estimates
