"""Round numbers, for public bounds and grids."""

from decimal import Decimal


def round_up(size: Decimal, leads: tuple[int, ...] = (1, 2, 5)) -> Decimal:
    """The least of these digits times a power of ten that is at least a positive size."""
    steps = (Decimal(lead).scaleb(size.adjusted()) for lead in (*leads, 10))
    return next(step for step in steps if step >= size)
