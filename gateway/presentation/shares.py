"""Expresses prices and budgets as percentages, for people who do not know what ε means."""

from apexdp import Budget, Price
from apexdp._display import number


def share_left(budget: Budget) -> float:
    """The fraction of a budget that is left.

    Under (ε, δ), charges add up in ρ and not in ε, so this is the fraction of ρ.
    """
    if budget.rho_total and budget.remaining:
        return max(1 - (budget.rho_spent or 0) / budget.rho_total, 0)
    return budget.remaining / budget.total if budget.total else 0


def share_taken(price: Price, budget: Budget) -> float:
    """The largest fraction of the remaining budget that a query can cost, up to 1.

    Under (ε, δ) it is an estimate, from how many such queries would fit.
    """
    cost = price.quote.epsilon_upper
    if not cost:
        return 0
    if budget.delta:
        return 1 / max(price.times, 1)
    return cost / max(budget.remaining, cost)


def percent(share: float) -> str:
    """A fraction as a percentage, which is never rounded to 0% or to 100%."""
    if 0 < share < 0.0001:
        return "under 0.01%"
    return f"{number(min(share, 0.99) * 100 if share < 1 else 100, 2)}%"


def cost_text(price: Price) -> str:
    """A price such as "ε = 0.1", or "ε = 0.1 to 0.3" if the charge depends on the data."""
    low, high = price.quote.epsilon_lower, price.quote.epsilon_upper
    return f"ε = {number(high, 3)}" if low == high else f"ε = {number(low, 3)} to {number(high, 3)}"


def in_words(price: Price, budget: Budget) -> str:
    """A price in words, such as "Costs 2% of what is left"."""
    if not price.fits:
        capped = price.quote.epsilon_upper < budget.remaining
        return "Could cost more than its SPEND" if capped else "Costs more than is left"
    if not price.quote.epsilon_upper:
        return "Free: an earlier answer covers it"
    ranged = price.quote.epsilon_lower < price.quote.epsilon_upper
    hedge = "about " if budget.delta else "up to " if ranged else ""
    return f"Costs {hedge}{percent(share_taken(price, budget))} of what is left"
