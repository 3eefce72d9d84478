"""One module for each mechanism, named as its field in `Plan`, and the registry of them all.

Each module's docstring proves its loss, for two tables that differ by one added row. Three rules
apply to all of them:

- Take counts from `Rows`, which enforces the sensitivity.
- Take randomness from `noise`.
- A row in no bin must not change the outcome's distribution, or the ledger's regions are wrong.
"""

from collections.abc import Callable
from typing import Any, Protocol

from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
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
from data_service.privacy.properties import Properties


class Mechanism(Protocol):
    """What a mechanism's module defines. `plan` is the mechanism's own message."""

    def properties(self, plan: Any) -> Properties:
        """What the plan may be used for, and how its loss converts to ρ."""

    def loss(self, plan: Any, workload: Workload) -> Epsilon:
        """Check the plan, and return the most that one counted row can lose. It gets no rows."""

    def seconds(self, plan: Any, workload: Workload) -> float:
        """The longest that `run` and its post-processing take, apart from counting.

        It is the time on the reference machine of `timing.estimate`.
        """

    @property
    def run(self) -> Callable[..., Outcome]:
        """`run(plan, rows)` runs a checked plan. To tighten, it also gets the earlier run."""


class Tightenable(Mechanism, Protocol):
    """What a module also defines, if its properties say that a plan can be tightened."""

    def draws(self, plan: Any, workload: Workload) -> int:
        """How many noisy values a run draws. Tightening needs each of the earlier run's."""


MECHANISMS: dict[str, Mechanism] = {
    "laplace": laplace,
    "strategy": strategy,
    "multi_poking": multi_poking,
    "laplace_top_k": laplace_top_k,
    "cube": cube,
    "cut": cut,
    "joint_top_k": joint_top_k,
    "quantile": quantile,
    "gaussian": gaussian,
}
