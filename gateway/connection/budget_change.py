"""Reports a change to a budget or an allowance, in sentences and as JSON."""

from dataclasses import dataclass
from typing import Self

from apexdp import Budget
from apexdp.v1.owner_pb2 import AddAnalystResponse, AddDatasetResponse, SetBudgetResponse


@dataclass(frozen=True)
class BudgetChange:
    """A dataset's budget or an analyst's allowance, before and after the owner set it."""

    budget: Budget
    previous: Budget | None  # None if the dataset or the allowance is new

    @classmethod
    def of(cls, reply: AddDatasetResponse | SetBudgetResponse | AddAnalystResponse) -> Self:
        """The change that one of the owner's calls reported."""
        previous = Budget._read(reply.previous) if reply.HasField("previous") else None
        return cls(Budget._read(reply.budget), previous)

    def sentences(self, noun: str) -> list[str]:
        """A sentence for the total and one for δ, each only if it changed.

        `noun` is "budget" or "allowance". Figures are given in full, so that a small change shows.
        """
        old, new, said = self.previous, self.budget, []
        if old and old.total != new.total:
            said.append(f"The {noun} changed from ε = {old.total:.15g} to {new.total:.15g}.")
        if old and old.delta != new.delta:
            said.append(f"δ changed from {old.delta or 0:.15g} to {new.delta or 0:.15g}.")
        return said

    def previous_fields(self) -> dict[str, float | None]:
        """The previous total and δ, which --json prints beside the budget's own fields."""
        old = self.previous
        return {
            "previous_total": old.total if old else None,
            "previous_delta": old.delta if old else None,
        }
