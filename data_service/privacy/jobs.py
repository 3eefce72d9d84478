"""The only path from plans to the rows: `checked` works out their loss, and `execute` runs them.

Nothing that the analyzer or the translator says about a plan is believed. Its loss follows from
the plan alone, and a request whose plans could lose more than was reserved is refused. Each plan
has its own noise, so their losses add up, whether or not they share a scan.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np

from apexdp._common.limits import MAX_EFFORT, MAX_PASSES, MAX_RUNS, MAX_TESTS, MAX_TOTAL, MAX_WEIGHT
from apexdp._errors import PlanRefused
from apexdp._services.cells import Floats, effort, is_countable, tests_made
from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import charge, tightens, weight
from apexdp._services.workload import Workload, axis_of
from apexdp.v1 import data_pb2
from data_service.engines.table import Description, Portion, Table, seconds_left
from data_service.privacy import checks, table_checks
from data_service.privacy.counts import Rows, ValueRows
from data_service.privacy.mechanisms import MECHANISMS, Mechanism, Tightenable
from data_service.privacy.outcome import Outcome
from data_service.privacy.properties import Properties
from data_service.privacy.scans.readings import Reading, shared
from data_service.privacy.scans.totals import scan_totals
from data_service.privacy.scans.values import scan_values

# The fields that describe one run: those of the request itself, or of one of its `more_runs`.
_Asked: TypeAlias = data_pb2.RunPlanRequest | data_pb2.FurtherRun


@dataclass(frozen=True, kw_only=True)
class Run:
    """One plan that has been checked, with all that running it needs. It holds no rows."""

    mechanism: Mechanism
    plan: Any  # the mechanism's own message
    properties: Properties
    workload: Workload
    reading: Reading  # the mechanism runs once for each of its summands
    coarse: data_pb2.CoarseRun | None  # the earlier run that it tightens
    weight: int  # how many counted rows one person can stand for
    worst_case: Epsilon  # the most that it can lose, as ε or ρ


@dataclass(frozen=True, kw_only=True)
class Job:
    """A request that has been checked."""

    request: data_pb2.RunPlanRequest
    table: Description
    runs: Sequence[Run]
    scans: Sequence[tuple[Reading, Sequence[int]]]  # each with the indexes of the runs it serves


# Turns an outcome into a response. It gets nothing private, so it need not be trusted.
Postprocess: TypeAlias = Callable[[Run, Outcome], data_pb2.RunPlanResponse]


def checked(request: data_pb2.RunPlanRequest, table: Description, most_rows: int) -> Job:
    """The request as a job, if it is well formed, within limits and paid for. No row is read.

    Otherwise it raises `PlanRefused`. `most_rows` is a public bound on the table's size.
    """
    checks.require(len(request.more_runs) < MAX_RUNS, "it has too many runs")
    runs: list[Run] = []
    work = np.zeros(2)
    try:
        reserved = Epsilon.parse(request.reserved.decimal)
        for asked in cast(list[_Asked], [request, *request.more_runs]):
            if not runs or asked.HasField("workload"):
                workload = Workload.from_message(asked.workload)
                checks.require(is_countable(workload), "it is too much work")
                once = _work(workload)
            runs.append(
                _checked_run(
                    asked, workload, table, most_rows=most_rows, concentrated=request.concentrated
                )
            )
            work += len(runs[-1].reading.summands) * once
            checks.require(
                work.max() <= MAX_PASSES,
                "its conditions are tested again for each aggregate, and that is too much work. "
                "Ask for fewer aggregates at once, or use fewer groups or conditions",
            )
    except ValueError as error:
        raise PlanRefused(str(error)) from None
    most = sum((run.worst_case for run in runs), Epsilon())
    checks.require(most <= reserved, f"it can lose {most}, and only {reserved} is reserved")
    return Job(request=request, table=table, runs=runs, scans=shared([x.reading for x in runs]))


def _work(workload: Workload) -> Floats:
    """The tests and the effort of counting a workload once, each as a share of its limit."""
    made = (rest for group in workload.groups for rest, _ in tests_made(group, 1))
    tests = sum(part.size for rest in made for part in rest)
    return np.array([tests / MAX_TESTS, sum(map(effort, workload.groups)) / MAX_EFFORT])


def _checked_run(
    asked: _Asked, workload: Workload, table: Description, *, most_rows: int, concentrated: bool
) -> Run:
    """One plan as a run, with the most that it can lose."""
    name = asked.plan.WhichOneof("mechanism") or ""
    checks.require(name in MECHANISMS, "it names no mechanism")
    mechanism, plan = MECHANISMS[name], getattr(asked.plan, name)
    properties = mechanism.properties(plan)
    measure = asked.measure if asked.HasField("measure") else None
    extra_axes = [axis_of(axis) for axis in properties.extra_axes]
    groupings = [[*group.axes.values(), *extra_axes] for group in workload.groups]
    _require_allowed_use(asked, properties, concentrated=concentrated)
    reading = table_checks.reading_of(groupings, table, measure=measure, values=properties.values)
    person_weight = weight(measure, table.max_rows)
    most_of_a_row = MAX_WEIGHT if properties.counts_only else person_weight // table.max_rows
    checks.require(
        most_rows * most_of_a_row <= MAX_TOTAL,
        "on a table of this size its totals could overflow. The owner may be able to allow it, by "
        "declaring a close rows_at_most",
    )
    loss = mechanism.loss(plan, workload)
    if asked.HasField("tightens"):
        checks.require(not (concentrated or asked.measure.paired), "it cannot be tightened")
        loss -= _already_lost(asked, name, workload)
    return Run(
        mechanism=mechanism,
        plan=plan,
        properties=properties,
        workload=workload,
        reading=reading,
        coarse=asked.tightens if asked.HasField("tightens") else None,
        weight=person_weight,
        worst_case=charge(
            loss, person_weight, concentrated=concentrated, rho_divisor=properties.rho_divisor
        ),
    )


def _require_allowed_use(asked: _Asked, properties: Properties, *, concentrated: bool) -> None:
    """Refuse a run that uses its mechanism for more than the mechanism's proof covers."""
    if asked.HasField("measure"):
        checks.require(not properties.counts_only, "it cannot take a measure")
    if asked.measure.paired:
        checks.require(properties.averages, "a paired measure is for plans that report every bin")
    if asked.measure.distinct:
        checks.require(properties.distinct, "it cannot take distinct values")
    checks.require(properties.pure or concentrated, "it has no pure ε")


def _already_lost(asked: _Asked, name: str, workload: Workload) -> Epsilon:
    """The loss of the earlier run that a run tightens, which is not charged again.

    The two runs together lose what the finer one would alone. That holds for pure ε only.
    """
    coarse, mechanism = asked.tightens, MECHANISMS[name]
    checks.require(coarse.plan.WhichOneof("mechanism") == name, "it tightens another mechanism")
    lost = mechanism.loss(plan := getattr(coarse.plan, name), workload)
    fits = mechanism.properties(plan).tightenable and tightens(asked.plan, coarse.plan)
    checks.require(fits, "it tightens another plan")
    draws = cast(Tightenable, mechanism).draws(plan, workload)
    checks.require(len(coarse.measurements) == draws, "the measurements do not fit the plan")
    return lost


def execute(
    job: Job, table: Table, *, deadline: float, postprocess: Postprocess
) -> data_pb2.RunPlanResponse:
    """Scan the rows, run the mechanisms, and return the noisy responses with their real losses.

    It never raises `PlanRefused`, because that tells the analyzer that no row was read.
    """
    responses = [data_pb2.RunPlanResponse() for _ in job.runs]
    try:
        for reading, served in job.scans:
            for at, rows in _rows(job, reading, served, table=table, deadline=deadline):
                run = job.runs[at]
                coarse = [] if run.coarse is None else [run.coarse]
                outcome = run.mechanism.run(run.plan, rows, *coarse)
                responses[at].MergeFrom(_response(run, outcome, postprocess))
                # All runs of a paired measure have the same loss, and `weight` counts them all.
                # Stopping early loses less ε, but not less ρ. Tightening has a fixed loss.
                fixed = job.request.concentrated or coarse
                lost = run.worst_case if fixed else outcome.loss * run.weight
                responses[at].epsilon.decimal = str(lost)
    except PlanRefused as error:
        raise RuntimeError("A plan failed a check after rows may have been read.") from error
    responses[0].more_responses.extend(responses[1:])
    return responses[0]


def _rows(
    job: Job, reading: Reading, served: Sequence[int], *, table: Table, deadline: float
) -> Iterator[tuple[int, Rows | ValueRows]]:
    """Make one scan, and yield the index of each run that it serves with each summand's rows."""
    scans: Sequence[tuple[Any, Any]]
    if reading.by_value:
        scans = [scan_values(table, reading, axes, deadline=deadline) for axes in reading.groupings]
    else:
        scans = scan_totals(table, reading, deadline)
    places: list[Any] = [place for place, _ in scans]
    for at in served:
        workload, before = job.runs[at].workload, [0] * len(scans)
        for summand in job.runs[at].reading.summands:
            seconds_left(deadline)
            own = [totals[reading.summands.index(summand)] for _, totals in scans]
            if isinstance(summand, Portion):  # a cell is what its portion adds to the one before
                own, before = list(map(np.subtract, own, before)), own
            if reading.by_value:
                yield at, ValueRows(workload, places, units=own, deadline=deadline)
            else:
                yield at, Rows(workload, list(zip(places, own, strict=True)), deadline)


def _response(run: Run, outcome: Outcome, postprocess: Postprocess) -> data_pb2.RunPlanResponse:
    """An outcome as a response, without its loss.

    A later tightening is private only if it starts from exactly the values that were drawn. So
    those are copied here, and never pass through post-processing.
    """
    if not run.properties.tightenable:
        return postprocess(run, outcome)
    if outcome.counts is not None:
        return data_pb2.RunPlanResponse(counts=outcome.counts.tolist())
    drawn = [value for _, values in outcome.measured for value in values.tolist()]
    return data_pb2.RunPlanResponse(counts=postprocess(run, outcome).counts, measurements=drawn)
