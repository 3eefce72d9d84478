"""Rounds up to numbers such as 20, 50 and 100, for public bounds and grids."""

from decimal import Decimal


def round_up(size: Decimal, leads: tuple[int, ...] = (1, 2, 5)) -> Decimal:
    """The smallest number of the form lead × 10ⁿ that is at least `size`, which is positive."""
    steps = (Decimal(lead).scaleb(size.adjusted()) for lead in (*leads, 10))
    return next(step for step in steps if step >= size)
