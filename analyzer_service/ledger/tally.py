"""The arithmetic of one account. It is the same for the live ledger and for its verification.

Take any row, and the last entry whose region holds it. What the row had lost before that entry
is at most the entry's base. So no row has lost more than the greatest base plus charge.
"""

from dataclasses import dataclass, field

from apexdp._services.epsilon import Epsilon


@dataclass
class Tally:
    clock: int = 0  # counts openings, closings and updates
    since: int = 0  # when the dataset was last updated
    floor: Epsilon = Epsilon()  # what was spent by then, which counts against every region
    plain: Epsilon = Epsilon()  # the sum of the charges and reservations
    peak: Epsilon = Epsilon()  # the greatest base plus charge, among closed entries
    running: dict[int, tuple[Epsilon, Epsilon]] = field(default_factory=dict)  # base and upper

    @property
    def committed(self) -> Epsilon:
        """`spent` cannot rise above this until another entry opens."""
        return max([self.peak, *(base + upper for base, upper in self.running.values())])

    @property
    def spent(self) -> Epsilon:
        return min(self.plain, self.committed)

    def base(self, since_update: Epsilon | None) -> Epsilon:
        """The most that a region's rows have lost. None if regions are not counted."""
        return self.spent if since_update is None else min(self.spent, self.floor + since_update)

    def open(self, base: Epsilon, upper: Epsilon) -> int:
        self.clock += 1
        self.running[self.clock] = base, upper
        self.plain += upper
        return self.clock

    def close(self, opened: int, charge: Epsilon) -> int:
        base, upper = self.running.pop(opened)
        self.clock += 1
        self.plain -= upper - charge
        self.peak = min(max(self.peak, base + charge) if charge else self.peak, self.plain)
        return self.clock

    def update(self) -> int:
        self.clock += 1
        self.since, self.floor = self.clock, self.spent
        return self.clock
