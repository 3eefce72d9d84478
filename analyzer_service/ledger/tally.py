"""The arithmetic of one account: an upper bound on the privacy that any one row has lost.

The live ledger and its verification both use this class, so they cannot count differently.

An entry (one query) is opened with a reservation, which is its worst-case loss. It is closed with
its real charge, which is never higher. While it is open, it counts as its reservation. Only the
rows in the entry's region, the rows that its bins can hold, lose anything by it.

An entry's base is an upper bound on what any row of its region had lost to earlier entries, open or
closed. It is fixed when the entry opens. It stays valid, because what an earlier entry counts as
can only fall.

There are two bounds on a row's loss, and `Tally.spent` is the lower one:

- The sum over all entries (`plain`). This is sequential composition, and it ignores regions.
- The greatest base plus charge of any entry (`committed`). To see why, take any row, and the last
  entry to be opened that charges something and whose region holds the row. Earlier entries cost the
  row at most that entry's base, the entry itself costs its charge, and later ones cost the row
  nothing.

Updating a dataset can move a row from one region to another. So everything that was spent before an
update (`floor`) is part of the base of every later entry, whatever its region.
"""

from dataclasses import dataclass, field

from apexdp._services.epsilon import Epsilon


@dataclass
class Tally:
    """The running totals of one account. Amounts are in the dataset's unit of loss, ε or ρ."""

    # Rises by one at each opening, closing and update, which puts those events in order.
    clock: int = 0
    # The clock at the dataset's last update.
    since: int = 0
    # What had been spent at that update. It counts against every region.
    floor: Epsilon = Epsilon()
    # The sum of the closed entries' charges and the open entries' reservations.
    plain: Epsilon = Epsilon()
    # The greatest base plus charge among the closed entries, capped at `plain`.
    peak: Epsilon = Epsilon()
    # The base and the reservation of each open entry, by the clock at its opening.
    running: dict[int, tuple[Epsilon, Epsilon]] = field(default_factory=dict)

    @property
    def committed(self) -> Epsilon:
        """The greatest base plus charge of any entry, with open entries at their reservations.

        `spent` cannot rise above this until another entry opens.
        """
        return max([self.peak, *(base + upper for base, upper in self.running.values())])

    @property
    def spent(self) -> Epsilon:
        """An upper bound on what any one row has lost, reservations included."""
        return min(self.plain, self.committed)

    def base(self, since_update: Epsilon | None) -> Epsilon:
        """The base of a new entry: an upper bound on what any row of its region has lost.

        `since_update` is the most that such a row has lost since the last update. It is None if the
        dataset does not count by region.
        """
        return self.spent if since_update is None else min(self.spent, self.floor + since_update)

    def open(self, base: Epsilon, upper: Epsilon) -> int:
        """Add a reservation of `upper`. Returns the clock, which identifies it to `close`."""
        self.clock += 1
        self.running[self.clock] = base, upper
        self.plain += upper
        return self.clock

    def close(self, opened: int, charge: Epsilon) -> int:
        """Replace the reservation made at the clock `opened` by its charge. Returns the clock."""
        base, upper = self.running.pop(opened)
        self.clock += 1
        self.plain -= upper - charge
        # A base may include reservations that were refunded later, and so exceed `plain`. The cap
        # is sound because `plain` bounds every row's loss to the entries opened so far.
        self.peak = min(max(self.peak, base + charge) if charge else self.peak, self.plain)
        return self.clock

    def charge_everywhere(self) -> int:
        """Count all spending so far against every region from here on. Returns the clock."""
        self.clock += 1
        self.since, self.floor = self.clock, self.spent
        return self.clock
