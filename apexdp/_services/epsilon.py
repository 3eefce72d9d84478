"""Exact arithmetic on privacy losses.

A loss is a whole number of tiny units, so sums have no floating-point error. Costs are rounded up
and budgets are rounded down, here and nowhere else, so rounding never allows overspending.
"""

import math
import re
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from typing import Self

from apexdp._errors import InvalidInput, excerpt
from apexdp.v1 import plan_pb2

_PLACES = 18
_ONE = 10**18
# Up to 64 whole digits are allowed, because a denial records the price that it refused. In ρ, the
# price of a nearly exact sum over many bins and many rows for each person can exceed 1e40.
_PLAIN = re.compile(r"([0-9]{1,64})(?:\.([0-9]{1,18}))?")


def written(text: str) -> Fraction:
    """The exact value of a privacy loss that a user wrote, such as "0.5" or "1e-3".

    It raises `InvalidInput` unless that is 0, or a number from 1e-200 to 1e18.
    """
    try:
        value = Decimal(text if len(text) <= 200 else "NaN")
    except InvalidOperation:
        value = Decimal("NaN")
    if not (value.is_finite() and (value == 0 or Decimal("1e-200") <= value <= 10**18)):
        raise InvalidInput(f"ε is a number from 0 to 1e18, such as 1.0, not {excerpt(text)}.")
    return Fraction(value) if value else Fraction(0)


@dataclass(frozen=True, order=True, slots=True)
class Epsilon:
    """A privacy loss that is never negative, held as a whole number of units of 1e-18."""

    units: int = 0

    def __post_init__(self) -> None:
        if self.units < 0:
            raise ValueError("A privacy loss cannot be negative.")

    @classmethod
    def cost(cls, value: Fraction) -> Self:
        """The value rounded up to a whole unit, as every cost must be."""
        return cls(math.ceil(value * _ONE))

    @classmethod
    def root(cls, square: Fraction) -> Self:
        """The square root of `square`, rounded up like any cost."""
        units = math.ceil(square * _ONE**2)
        return cls(math.isqrt(units - 1) + 1 if units else 0)

    @classmethod
    def at_most(cls, value: Fraction) -> Self:
        """The value rounded down to a whole unit, as every limit on spending must be."""
        return cls(math.floor(value * _ONE))

    @classmethod
    def budget(cls, text: str) -> Self:
        """The budget that an owner wrote, rounded down. It must be above 0."""
        value = cls.at_most(written(text))
        if not value:
            raise InvalidInput(f"A budget must be above 0, such as 1.0, not {excerpt(text)}.")
        return value

    @classmethod
    def parse(cls, text: str) -> Self:
        """The loss that `str` wrote as this text. Text that would need rounding is an error."""
        match = _PLAIN.fullmatch(text)
        if match is None:
            raise ValueError(f"{excerpt(text)} is not an exact privacy loss.")
        return cls(int(match[1] + (match[2] or "").ljust(_PLACES, "0")))

    def to_message(self) -> plan_pb2.Epsilon:
        """The loss as a protobuf message, which holds it as exact decimal text."""
        return plan_pb2.Epsilon(decimal=str(self))

    @property
    def exact(self) -> Fraction:
        """The loss as an exact fraction."""
        return Fraction(self.units, _ONE)

    def __add__(self, other: "Epsilon") -> "Epsilon":
        return Epsilon(self.units + other.units)

    def __sub__(self, other: "Epsilon") -> "Epsilon":
        return Epsilon(self.units - other.units)

    def less(self, other: "Epsilon") -> "Epsilon":
        """The difference, or 0 if the other is larger."""
        return Epsilon(max(self.units - other.units, 0))

    def __mul__(self, times: int) -> "Epsilon":
        return Epsilon(self.units * times)

    def __bool__(self) -> bool:
        return self.units > 0

    def __float__(self) -> float:
        return self.units / _ONE

    def __str__(self) -> str:
        whole, part = divmod(self.units, _ONE)
        return f"{whole}.{part:0{_PLACES}}".rstrip("0").rstrip(".")
