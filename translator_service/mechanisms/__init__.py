"""One module for each mechanism, named as its field in `Plan`, and the registry of them all.

Each module's docstring says why its plans are accurate. Why they are private is proved by the
module of the same name in `data_service.privacy.mechanisms`.
"""

from typing import Any, Protocol

from translator_service.mechanisms import (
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
from translator_service.offers import Offer, Usage
from translator_service.shape import Shape


class Mechanism(Protocol):
    """What a mechanism's module defines."""

    USAGE: Usage

    def offer(self, shape: Shape, target: Any) -> Offer | None:
        """The cheapest plan that meets the target on every table, or None if there is none.

        The target is a `QuantileTarget` if `USAGE.quantiles`, or else a `Target`.
        """


# Between equal prices, the earlier one is chosen.
MECHANISMS: tuple[Mechanism, ...] = (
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
