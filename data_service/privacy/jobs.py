"""The only path from a plan to the rows: `checked` works out its loss, and `execute` runs it.

Nothing that the analyzer or the translator says about a plan is believed. Its loss follows from
the plan alone, and a plan that could lose more than was reserved is refused.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

from apexdp._common.limits import MAX_TOTAL, MAX_WEIGHT
from apexdp._errors import PlanRefused
from apexdp._services.cells import is_countable
from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import charge, tightens, weight
from apexdp._services.workload import Axis, Workload, axis_of
from apexdp.v1 import data_pb2
from data_service.engines.table import Description, Measure, Table
from data_service.privacy import checks, table_checks
from data_service.privacy.counts import Rows
from data_service.privacy.expressions.scans import scan
from data_service.privacy.mechanisms import MECHANISMS, Mechanism, Tightenable
from data_service.privacy.outcome import Outcome
from data_service.privacy.properties import Properties


@dataclass(frozen=True)
class Job:
    """A request that has been checked, with all that running it needs. It holds no rows."""

    request: data_pb2.RunPlanRequest
    table: Description
    mechanism: Mechanism
    plan: Any  # the mechanism's own message
    properties: Properties
    workload: Workload
    groupings: list[list[Axis]]  # for each group of bins, the axes that its scan groups by
    measures: Sequence[Measure | None]  # the plan runs once for each. None counts rows
    weight: int  # how many counted rows one person can stand for
    worst_case: Epsilon  # the most that it can lose, as ε or ρ


# Turns an outcome into a response. It gets nothing private, so it need not be trusted.
Postprocess: TypeAlias = Callable[[Job, Outcome], data_pb2.RunPlanResponse]


def checked(request: data_pb2.RunPlanRequest, table: Description, most_rows: int) -> Job:
    """The request as a job, if it is well formed, within limits and paid for. No row is read.

    Otherwise it raises `PlanRefused`. `most_rows` is a public bound on the table's size.
    """
    name = request.plan.WhichOneof("mechanism") or ""
    checks.require(name in MECHANISMS, "it names no mechanism")
    mechanism, plan = MECHANISMS[name], getattr(request.plan, name)
    properties, summed = mechanism.properties(plan), request.HasField("measure")
    try:
        workload = Workload.from_message(request.workload)
        reserved = Epsilon.parse(request.reserved.decimal)
        extra_axes = [axis_of(axis) for axis in properties.extra_axes]
    except ValueError as error:
        raise PlanRefused(str(error)) from None
    checks.require(is_countable(workload), "it is too much work")
    own_axes = [list(group.axes.values()) for group in workload.groups]
    table_checks.check_axes([*extra_axes, *(axis for axes in own_axes for axis in axes)], table)
    _require_allowed_use(request, properties)
    measures = table_checks.measures(request.measure, table) if summed else [None]
    person_weight = weight(request.measure if summed else None, table.max_rows)
    most_of_a_row = MAX_WEIGHT if properties.counts_only else person_weight // table.max_rows
    checks.require(
        most_rows * most_of_a_row <= MAX_TOTAL,
        "on a table of this size its totals could overflow. The owner may be able to allow it, by "
        "declaring a close rows_at_most",
    )
    loss = mechanism.loss(plan, workload)
    if request.HasField("tightens"):
        loss -= _already_lost(request, name, workload)
    most = charge(
        loss, person_weight, concentrated=request.concentrated, rho_divisor=properties.rho_divisor
    )
    checks.require(most <= reserved, f"it can lose {most}, and only {reserved} is reserved")
    return Job(
        request=request,
        table=table,
        mechanism=mechanism,
        plan=plan,
        properties=properties,
        workload=workload,
        groupings=[axes + extra_axes for axes in own_axes],
        measures=measures,
        weight=person_weight,
        worst_case=most,
    )


def _require_allowed_use(request: data_pb2.RunPlanRequest, properties: Properties) -> None:
    """Refuse a request that uses its mechanism for more than the mechanism's proof covers."""
    if request.HasField("measure"):
        checks.require(not properties.counts_only, "it cannot take a measure")
    if request.measure.paired:
        checks.require(properties.averages, "a paired measure is for plans that report every bin")
    checks.require(properties.pure or request.concentrated, "it has no pure ε")


def _already_lost(request: data_pb2.RunPlanRequest, name: str, workload: Workload) -> Epsilon:
    """The loss of the earlier run that a request tightens, which is not charged again.

    The two runs together lose what the finer one would alone. That holds for pure ε only.
    """
    coarse, mechanism = request.tightens, MECHANISMS[name]
    checks.require(not (request.concentrated or request.measure.paired), "it cannot be tightened")
    checks.require(coarse.plan.WhichOneof("mechanism") == name, "it tightens another mechanism")
    lost = mechanism.loss(plan := getattr(coarse.plan, name), workload)
    fits = mechanism.properties(plan).tightenable and tightens(request.plan, coarse.plan)
    checks.require(fits, "it tightens another plan")
    draws = cast(Tightenable, mechanism).draws(plan, workload)
    checks.require(len(coarse.measurements) == draws, "the measurements do not fit the plan")
    return lost


def execute(
    job: Job, table: Table, *, deadline: float, postprocess: Postprocess
) -> data_pb2.RunPlanResponse:
    """Scan the rows, run the mechanism, and return the noisy response with its real loss.

    It never raises `PlanRefused`, because that tells the analyzer that no row was read.
    """
    request, response = job.request, data_pb2.RunPlanResponse()
    coarse = [request.tightens] if request.HasField("tightens") else []
    try:
        for measure in job.measures:
            scans = scan(table, groupings=job.groupings, measure=measure, deadline=deadline)
            outcome = job.mechanism.run(job.plan, Rows(job.workload, scans, deadline), *coarse)
            response.MergeFrom(_response(job, outcome, postprocess))
    except PlanRefused as error:
        raise RuntimeError("A plan failed a check after rows may have been read.") from error
    # The two runs of an average have the same loss, and `weight` counts them both.
    # A mechanism that stops early loses less ε, but not less ρ. Tightening has a fixed loss.
    lost = job.worst_case if request.concentrated or coarse else outcome.loss * job.weight
    response.epsilon.decimal = str(lost)
    return response


def _response(job: Job, outcome: Outcome, postprocess: Postprocess) -> data_pb2.RunPlanResponse:
    """An outcome as a response, without its loss.

    A later tightening is private only if it starts from exactly the values that were drawn. So
    those are copied here, and never pass through post-processing.
    """
    if not job.properties.tightenable:
        return postprocess(job, outcome)
    if outcome.counts is not None:
        return data_pb2.RunPlanResponse(counts=outcome.counts.tolist())
    drawn = [value for _, values in outcome.measured for value in values.tolist()]
    return data_pb2.RunPlanResponse(counts=postprocess(job, outcome).counts, measurements=drawn)
