"""From what a plan loses for one counted row, to what the ledger is charged."""

from fractions import Fraction

from apexdp._services.epsilon import Epsilon
from apexdp.v1 import plan_pb2, workload_pb2


def charge(plan: plan_pb2.Plan, loss: Epsilon, rows: int, *, concentrated: bool) -> Epsilon:
    """The ε, or the ρ, that a plan loses for so many counted rows."""
    if not concentrated:
        return loss * rows
    return Epsilon.cost((loss.exact * rows) ** 2 / _divisor(plan))


def _divisor(plan: plan_pb2.Plan) -> Fraction:
    """A plan's ρ is its loss squared, over this.

    Any ε-private step has ρ = ε²/2, and an exponential mechanism ε²/8. A plan that is Δ
    independent steps for one row, each of ε/Δ, has Δ times the ρ of one.
    """
    match plan.WhichOneof("mechanism"):
        case "laplace":
            return Fraction(2 * max(sum(plan.laplace.sensitivities), 1))
        case "quantile":
            return Fraction(8 * max(sum(plan.quantile.sensitivities), 1))
        case "joint_top_k":
            return Fraction(8)
    return Fraction(2)


def weight(measure: workload_pb2.Measure | None, max_rows: int) -> int:
    """How many counted rows one person can stand for.

    A row that adds v to a sum is |v| counted rows, all added or all removed, at one point. The
    two runs of a paired measure see distances that add up to its whole range.
    """
    if measure is None:
        return max_rows
    if measure.paired:
        return max_rows * (measure.greatest - measure.least)
    return max_rows * max(abs(measure.least), abs(measure.greatest))


def rates(plan: plan_pb2.Plan) -> list[plan_pb2.Epsilon]:
    """The numbers that tightening raises. None if the plan cannot be tightened."""
    if plan.HasField("laplace") and not plan.laplace.release.WhichOneof("selection"):
        return [plan.laplace.rate]
    if plan.HasField("strategy") and not plan.strategy.release.WhichOneof("selection"):
        return [strategy.epsilon for strategy in plan.strategy.strategies]
    return []


def refines(fine: plan_pb2.Plan, coarse: plan_pb2.Plan) -> bool:
    """Whether two plans measure the same things, and no noise of the first is wider."""
    same = plan_pb2.Plan()
    same.CopyFrom(fine)
    if not 0 < len(rates(same)) == len(rates(coarse)):
        return False
    for new, old in zip(rates(same), rates(coarse), strict=True):
        if Epsilon.parse(new.decimal) < Epsilon.parse(old.decimal):
            return False
        new.CopyFrom(old)
    return same == coarse
