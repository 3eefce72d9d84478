"""Searches the round numbers for the least error whose price fits."""

from collections.abc import Callable
from typing import NamedTuple


class RoundNumbers(NamedTuple):
    """The positive numbers with so many significant digits, numbered in order. 1 is number 0."""

    digits: int

    def at(self, number: int) -> float:
        """The round number that has this number."""
        least = 10 ** (self.digits - 1)
        power, within_decade = divmod(number, 9 * least)
        return float(f"{least + within_decade}e{power + 1 - self.digits}")

    def number_of(self, value: float) -> int:
        """The number of the round number that is nearest to a value."""
        least: int = 10 ** (self.digits - 1)
        digits, power = f"{value:.{self.digits - 1}e}".replace(".", "").split("e")
        return int(power) * 9 * least + int(digits) - least


def first_that(holds: Callable[[int], bool], low: int, high: int, guess: int) -> int | None:
    """The least number from `low` to `high` for which a test holds, or None.

    The search takes ever longer strides from a guess, so a good guess needs few tests.
    """
    below, at, stride = guess - 1, guess, 1
    while not holds(at):
        if at == high:
            return None
        below, at, stride = at, min(at + stride, high), 4 * stride
    while below >= low and holds(below):
        below, at, stride = max(below - stride, low - 1), below, 4 * stride
    while at - below > 1:
        middle = (at + below) // 2
        below, at = (below, middle) if holds(middle) else (middle, at)
    return at
