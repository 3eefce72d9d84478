"""Which mechanism runs. The choice uses only quotes and balances, so it reveals nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from apexdp._epsilon import Epsilon
from apexdp._errors import InvalidQuery, excerpt, nearest
from apexdp.v1 import plan_pb2, schema_pb2, translator_pb2

_MECHANISMS = list(plan_pb2.Plan.DESCRIPTOR.fields_by_name)


@dataclass(frozen=True)
class Option:
    mechanism: str
    lower: Epsilon
    upper: Epsilon
    plan: plan_pb2.Plan

    @classmethod
    def of(cls, offer: translator_pb2.Offer, rows: int) -> Self:
        """Offers are priced for one row. A person with so many rows loses that many times more."""
        return cls(
            offer.plan.WhichOneof("mechanism") or "",
            Epsilon.parse(offer.epsilon_lower.decimal) * rows,
            Epsilon.parse(offer.epsilon_upper.decimal) * rows,
            offer.plan,
        )


def only(options: Sequence[Option], mechanism: str) -> Sequence[Option]:
    """The options that are left if the analyst names a mechanism."""
    name = mechanism.casefold()
    if name and name not in _MECHANISMS:
        names = nearest(name, _MECHANISMS)
        raise InvalidQuery(f"There is no mechanism {excerpt(mechanism)}. {names}")
    if kept := [option for option in options if name in ("", option.mechanism)]:
        return kept
    usable = ", ".join(option.mechanism for option in options)
    raise InvalidQuery(f"{name} does not apply to this query. Use one of {usable}.")


def choose(
    options: Sequence[Option], left: Epsilon, mode: schema_pb2.Mode.ValueType
) -> Option | None:
    """Among those whose worst case fits, the cheapest. Ties go to the earlier one."""
    pessimistic = mode == schema_pb2.MODE_PESSIMISTIC
    return min(
        (option for option in options if option.upper <= left),
        key=lambda option: option.upper if pessimistic else option.lower,
        default=None,
    )
