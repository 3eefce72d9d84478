"""Arithmetic on privacy losses that the analyzer and the data service must do alike."""

from collections.abc import Iterator
from functools import cache

from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import Message

from apexdp._services.epsilon import Epsilon
from apexdp.v1 import plan_pb2, workload_pb2

# Any ε-private mechanism has ρ = ε² / 2. A mechanism that can prove less states a larger divisor.
USUAL_RHO_DIVISOR = 2


def charge(loss: Epsilon, rows: int, *, concentrated: bool, rho_divisor: int) -> Epsilon:
    """What the ledger is charged, if one counted row loses `loss` and one person is `rows` of them.

    The result is an ε, or a ρ if the ledger is `concentrated`: the ε squared, over `rho_divisor`.
    """
    if not concentrated:
        return loss * rows
    return Epsilon.cost((loss.exact * rows) ** 2 / rho_divisor)


def weight(measure: workload_pb2.Measure | None, max_rows: int) -> int:
    """How many counted rows one person can stand for.

    A row that adds v to a sum acts like |v| counted rows at one point, all added or all removed.
    An average runs twice, on each value's distances to the two bounds, and those add up to the
    whole range. So do a row's weights in the cells of moments.
    """
    if measure is None:
        return max_rows
    if measure.paired:
        return max_rows * (measure.greatest - measure.least)
    return max_rows * max(abs(measure.least), abs(measure.greatest))


def tightens(fine: plan_pb2.Plan, coarse: plan_pb2.Plan) -> bool:
    """Whether two plans differ only in their rates, and no rate of `fine` is lower.

    A rate is any `Epsilon` in a plan: the higher it is, the less noise. Whether the mechanism can
    be tightened at all is one of its own properties.
    """
    same = plan_pb2.Plan()
    same.CopyFrom(fine)
    new_rates, old_rates = list(_rates(same)), list(_rates(coarse))
    if not 0 < len(new_rates) == len(old_rates):
        return False
    for new, old in zip(new_rates, old_rates, strict=True):
        if Epsilon.parse(new.decimal) < Epsilon.parse(old.decimal):
            return False
        new.CopyFrom(old)
    return same == coarse


def _rates(message: Message) -> Iterator[plan_pb2.Epsilon]:
    """Every `Epsilon` that is set in a message, at any depth."""
    if isinstance(message, plan_pb2.Epsilon):
        yield message
        return
    for field, value in message.ListFields():
        if field.message_type and _may_hold_rate(field.message_type):
            for part in value if field.is_repeated else [value]:
                yield from _rates(part)


@cache
def _may_hold_rate(kind: Descriptor, outer: tuple[Descriptor, ...] = ()) -> bool:
    """Whether a type of message can contain an `Epsilon`. This saves searching large matrices."""
    inner = (x.message_type for x in kind.fields if x.type == FieldDescriptor.TYPE_MESSAGE)
    return kind.full_name == plan_pb2.Epsilon.DESCRIPTOR.full_name or any(
        each and each not in outer and _may_hold_rate(each, (*outer, kind)) for each in inner
    )
