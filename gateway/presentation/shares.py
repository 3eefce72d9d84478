"""Prices and budgets as shares, for people who know no ε."""

from apexdp import Budget, Price
from apexdp._display import number


def share_left(budget: Budget) -> float:
    """Under (ε, δ) it is ρ that adds up, so shares are of that."""
    if budget.rho_total and budget.remaining:
        return max(1 - (budget.rho_spent or 0) / budget.rho_total, 0)
    return budget.remaining / budget.total if budget.total else 0


def share_taken(price: Price, budget: Budget) -> float:
    """The most that a query takes of what is left, up to all of it. Under (ε, δ), roughly."""
    cost = price.quote.epsilon_upper
    if not cost:
        return 0
    if budget.delta:
        return 1 / max(price.times, 1)
    return cost / max(budget.remaining, cost)


def percent(share: float) -> str:
    """Only nothing is 0%, and only all is 100%."""
    if 0 < share < 0.0001:
        return "under 0.01%"
    return f"{number(min(share, 0.99) * 100 if share < 1 else 100, 2)}%"


def cost_text(price: Price) -> str:
    low, high = price.quote.epsilon_lower, price.quote.epsilon_upper
    return f"ε = {number(high, 3)}" if low == high else f"ε = {number(low, 3)} to {number(high, 3)}"


def in_words(price: Price, budget: Budget) -> str:
    if not price.fits:
        return "Costs more than is left"
    if not price.quote.epsilon_upper:
        return "Free: an earlier answer covers it"
    ranged = price.quote.epsilon_lower < price.quote.epsilon_upper
    hedge = "about " if budget.delta else "up to " if ranged else ""
    return f"Costs {hedge}{percent(share_taken(price, budget))} of what is left"
