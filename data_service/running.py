"""The one way from a plan to the rows: check it, price it, and only then run it."""

from types import ModuleType

from apexdp._cells import effort
from apexdp._epsilon import Epsilon
from apexdp._errors import PlanRefused
from apexdp._limits import MAX_EFFORT
from apexdp._values import DOMAINS
from apexdp._workload import Workload
from apexdp.v1 import data_pb2
from data_service import checks
from data_service.counting import Rows
from data_service.mechanisms import (
    cube,
    cut,
    joint_top_k,
    laplace,
    laplace_top_k,
    multi_poking,
    strategy,
)
from data_service.outcome import Outcome
from data_service.table import Table

MECHANISMS: dict[str, ModuleType] = {
    module.__name__.rpartition(".")[2]: module
    for module in (laplace, strategy, multi_poking, laplace_top_k, cube, cut, joint_top_k)
}


def check(request: data_pb2.RunPlanRequest, table: Table) -> Workload:
    """The request's workload, if its plan is well formed, bounded and paid for."""
    try:
        workload = Workload.from_message(request.workload)
        reserved = Epsilon.parse(request.reserved.decimal)
    except ValueError as error:
        raise PlanRefused(str(error)) from None
    checks.require(sum(map(effort, workload.groups)) <= MAX_EFFORT, "it is too much work")
    for axis in (axis for group in workload.groups for axis in group.axes.values()):
        checks.require(axis.column in table.columns, "the table has no such column")
        domain = DOMAINS[table.columns[axis.column]]
        checks.require(axis.edge_field in (None, domain.edge_field), "edges of the wrong type")
    name = request.plan.WhichOneof("mechanism") or ""
    checks.require(name in MECHANISMS, "it names no mechanism")
    loss = MECHANISMS[name].loss(getattr(request.plan, name), workload) * table.max_rows
    checks.require(loss <= reserved, f"it can lose {loss}, and only {reserved} is reserved")
    return workload


def run(request: data_pb2.RunPlanRequest, table: Table, deadline: float) -> Outcome:
    """Run a plan. `PlanRefused` is only ever raised before the scan."""
    workload = check(request, table)
    name = request.plan.WhichOneof("mechanism") or ""
    try:
        groupings = [list(group.axes.values()) for group in workload.groups]
        rows = Rows(workload, table.scan(groupings, None, deadline))
        outcome: Outcome = MECHANISMS[name].run(getattr(request.plan, name), rows)
    except PlanRefused as error:
        raise RuntimeError("A plan failed a check after rows were read.") from error
    # A person is at most so many rows, and each of them loses what the mechanism says.
    outcome.epsilon.decimal = str(Epsilon.parse(outcome.epsilon.decimal) * table.max_rows)
    return outcome
