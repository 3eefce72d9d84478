"""Packs several runs into one call to the data service, and unpacks its reply.

The runs of one call share their scans and one padded time.
"""

from collections.abc import Iterator, Mapping, Sequence

from analyzer_service.planner.candidates import Candidate
from apexdp._common.limits import MAX_MESSAGE, MAX_RUNS
from apexdp.v1 import data_pb2

_MOST_BYTES = MAX_MESSAGE // 2
_BYTES_A_NUMBER = 10  # at most, in a reply or in the run that is tightened
_MOST_LISTS = 9  # of a measure's numbers, with one for each bin


def in_calls(candidates: Sequence[Candidate]) -> Iterator[list[Candidate]]:
    """The candidates in order, split so that no call is too large. Nearly always one is enough."""
    call: list[Candidate] = []
    size = 0
    for candidate in candidates:
        assert candidate.run
        asked, plan = candidate.run
        numbers = len(asked.workload.bins) * (_MOST_LISTS if asked.measure.moments else 2)
        own = asked.ByteSize() + plan.ByteSize() + _BYTES_A_NUMBER * numbers
        if call and (len(call) == MAX_RUNS or size + own > _MOST_BYTES):
            yield call
            call, size = [], 0
        call.append(candidate)
        size += own
    if call:
        yield call


def request_for(
    candidates: Sequence[Candidate], coarse_runs: Mapping[int, data_pb2.CoarseRun]
) -> data_pb2.RunPlanRequest:
    """A request with the candidates' runs, and nothing about the table or who pays.

    `coarse_runs` has the stored runs that they tighten, by id.
    """
    runs, before = [], None
    for candidate in candidates:
        assert candidate.run
        asked, plan = candidate.run
        runs.append(
            data_pb2.FurtherRun(
                workload=None if asked.workload == before else asked.workload,
                plan=plan,
                measure=asked.measure if asked.HasField("measure") else None,
                tightens=coarse_runs.get(candidate.reuses.id) if candidate.reuses else None,
            )
        )
        before = asked.workload
    first = {field.name: value for field, value in runs[0].ListFields()}
    return data_pb2.RunPlanRequest(**first, more_runs=runs[1:], concentrated=asked.concentrated)


def responses_in(reply: data_pb2.RunPlanResponse) -> list[data_pb2.RunPlanResponse]:
    """Each run's own response, in order. The reply itself becomes the first."""
    further = list(reply.more_responses)
    reply.ClearField("more_responses")
    return [reply, *further]
