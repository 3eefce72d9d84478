"""What a mechanism tells the analyzer: when it applies, and a plan with its price."""

from dataclasses import dataclass
from typing import TypeAlias

from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import USUAL_RHO_DIVISOR
from apexdp.v1 import plan_pb2, translator_pb2

Offer: TypeAlias = translator_pb2.Offer


@dataclass(frozen=True)
class Usage:
    """What a mechanism is called, and which requests it is asked to price."""

    name: str  # by which analysts know it
    quantiles: bool = False  # it finds quantiles, in place of counts and sums
    averages: bool = False  # the data service lets it measure an average's two sums
    distinct: bool = False  # and values that count only once in a bin
    leftovers: bool = False  # it allows for `Shape.leftover_bins`
    needs_delta: bool = False  # it has no pure ε
    restriction: str = ""  # a sentence for an analyst who names it where it does not apply

    def covers(self, request: translator_pb2.TranslateRequest) -> bool:
        """Whether the mechanism should be asked for an offer."""
        return (
            self.quantiles == request.HasField("quantile")
            and (self.averages or not request.measure.paired)
            and (self.distinct or not request.measure.distinct)
            and (self.leftovers or not request.leftover_bins)
            and (request.concentrated or not self.needs_delta)
        )


def priced(
    plan: plan_pb2.Plan,
    most: Epsilon,
    least: Epsilon | None = None,
    *,
    rho_divisor: int = USUAL_RHO_DIVISOR,
    tightenable: bool = False,
) -> Offer:
    """An offer that costs `most` for one row, or as little as `least` if it can stop early.

    The keywords repeat the properties that the mechanism has in the data service. If they promise
    more than those, the data service refuses the plan.
    """
    return Offer(
        plan=plan,
        epsilon_lower=(most if least is None else least).to_message(),
        epsilon_upper=most.to_message(),
        rho_divisor=rho_divisor,
        tightenable=tightenable,
    )
