"""The one way from a plan to the rows: check it, price it, and only then run it."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from apexdp._common.limits import MAX_EFFORT, MAX_TOTAL, MAX_WEIGHT
from apexdp._errors import PlanRefused
from apexdp._services.cells import effort
from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import charge, refines, weight
from apexdp._services.workload import Axis, Workload, axis_of
from apexdp.v1 import data_pb2
from data_service.engines.table import Description, Measure, Table
from data_service.privacy import checks, table_checks
from data_service.privacy.counts import Rows
from data_service.privacy.expressions.scans import scan
from data_service.privacy.mechanisms import (
    cube,
    cut,
    gaussian,
    joint_top_k,
    laplace,
    laplace_top_k,
    multi_poking,
    quantile,
    strategy,
)
from data_service.privacy.outcome import Outcome

MECHANISMS: dict[str, ModuleType] = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        laplace,
        strategy,
        multi_poking,
        laplace_top_k,
        cube,
        cut,
        joint_top_k,
        quantile,
        gaussian,
    )
}


@dataclass(frozen=True)
class Job:
    """A request that has been checked, with all that running it needs."""

    request: data_pb2.RunPlanRequest
    table: Description
    mechanism: ModuleType
    plan: Any
    workload: Workload
    groupings: list[list[Axis]]
    measures: Sequence[Measure | None]  # the plan runs once for each
    weight: int
    most: Epsilon  # that it can lose, as the ledger counts


def checked(request: data_pb2.RunPlanRequest, table: Description, most_rows: int) -> Job:
    """A request as a job, if it is well formed, bounded and paid for. No row is read.

    `most_rows` is a public bound on the table's size.
    """
    name = request.plan.WhichOneof("mechanism") or ""
    checks.require(name in MECHANISMS, "it names no mechanism")
    plan, summed = getattr(request.plan, name), request.HasField("measure")
    try:
        workload = Workload.from_message(request.workload)
        reserved = Epsilon.parse(request.reserved.decimal)
        grid = [axis_of(plan.quantile.grid)] if name == "quantile" else []
    except ValueError as error:
        raise PlanRefused(str(error)) from None
    checks.require(sum(map(effort, workload.groups)) <= MAX_EFFORT, "it is too much work")
    own_axes = [list(group.axes.values()) for group in workload.groups]
    table_checks.check_axes([*grid, *(axis for axes in own_axes for axis in axes)], table)
    counts_only = name == "quantile" or getattr(plan, "strategies", None)
    checks.require(not (summed and counts_only), "it cannot take a measure")
    if request.measure.paired:
        # The two runs share one charge only if neither chooses bins or when to stop.
        counts = name in ("laplace", "cube", "gaussian") and not plan.release.WhichOneof(
            "selection"
        )
        checks.require(counts, "a paired measure is for plans that report every bin")
    checks.require(name != "gaussian" or request.concentrated, "it has no pure ε")
    measures = table_checks.measures(request.measure, table) if summed else [None]
    rows = weight(request.measure if summed else None, table.max_rows)
    # Strategies and quantiles multiply their counts, by no more than a strategy's weight.
    a_row = MAX_WEIGHT if counts_only else rows // table.max_rows
    checks.require(
        most_rows * a_row <= MAX_TOTAL,
        "on a table of this size its totals could overflow. The owner may be able to allow it, by "
        "declaring a close rows_at_most",
    )
    loss = MECHANISMS[name].loss(plan, workload)
    if request.HasField("tightens"):
        loss -= _already_lost(request, MECHANISMS[name], workload)
    most = charge(request.plan, loss, rows, concentrated=request.concentrated)
    checks.require(most <= reserved, f"it can lose {most}, and only {reserved} is reserved")
    return Job(
        request,
        table,
        mechanism=MECHANISMS[name],
        plan=plan,
        workload=workload,
        groupings=[axes + grid for axes in own_axes],
        measures=measures,
        weight=rows,
        most=most,
    )


def _already_lost(
    request: data_pb2.RunPlanRequest, mechanism: ModuleType, workload: Workload
) -> Epsilon:
    """The two runs together lose what the finer one would alone. That holds for pure ε only."""
    name, coarse = request.plan.WhichOneof("mechanism") or "", request.tightens
    checks.require(not (request.concentrated or request.measure.paired), "it cannot be tightened")
    checks.require(coarse.plan.WhichOneof("mechanism") == name, "it tightens another mechanism")
    lost: Epsilon = mechanism.loss(plan := getattr(coarse.plan, name), workload)
    checks.require(refines(request.plan, coarse.plan), "it tightens another plan")
    size = mechanism.measurements(plan, workload)
    checks.require(len(coarse.measurements) == size, "the measurements do not fit the plan")
    return lost


def execute(job: Job, table: Table, deadline: float) -> Outcome:
    """Run a job on the rows. It never raises `PlanRefused`, which means that none was read."""
    request, outcome = job.request, Outcome()
    coarse = [request.tightens] if request.HasField("tightens") else []
    try:
        for measure in job.measures:
            rows = Rows(
                job.workload, scan(table, job.groupings, measure, deadline=deadline), deadline
            )
            outcome.MergeFrom(job.mechanism.run(job.plan, rows, *coarse))
    except PlanRefused as error:
        raise RuntimeError("A plan failed a check after rows may have been read.") from error
    # Stopping early saves ε, but not ρ.
    lost = Epsilon.parse(outcome.epsilon.decimal) * job.weight
    outcome.epsilon.decimal = str(job.most if request.concentrated or coarse else lost)
    return outcome
