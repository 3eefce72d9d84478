"""A plan with its price."""

from typing import TypeAlias

from apexdp._services.epsilon import Epsilon
from apexdp.v1 import plan_pb2, translator_pb2

Offer: TypeAlias = translator_pb2.Offer


def priced(plan: plan_pb2.Plan, most: Epsilon, least: Epsilon | None = None) -> Offer:
    lower = most if least is None else least
    return Offer(plan=plan, epsilon_lower=lower.to_message(), epsilon_upper=most.to_message())
