"""Small queries on tables with chosen counts, run through the real translator and data service."""

from dataclasses import dataclass, replace
from itertools import pairwise

from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import charge, weight
from apexdp.v1 import plan_pb2, translator_pb2, workload_pb2
from data_service.privacy.mechanisms import MECHANISMS
from tests.compiling import bin_query, schema, translated
from tests.running import ListTable, run_offer

# How bins are laid out: disjoint, nested from the inside out, or each on a column of its own.
DISJOINT, NESTED, FREE = "disjoint", "nested", "free"

_DATASET = schema(x="integer", v="number", **{f"b{at}": "integer" for at in range(12)})


@dataclass(frozen=True)
class Case:
    layout: str
    workload: workload_pb2.Workload
    offer: translator_pb2.Offer
    measure: workload_pb2.Measure | None
    concentrated: bool
    max_rows: int

    @staticmethod
    def quoted(
        mechanism,
        layout,
        bins,
        tail,
        *,
        measure=None,
        concentrated=False,
        max_rows=1,
    ):
        """A measure is of the column v."""
        concentrated = concentrated or mechanism == "gaussian"
        pattern = {DISJOINT: "x = {}", NESTED: "x <= {}", FREE: "b{} = 1"}[layout]
        text = bin_query(", ".join(map(pattern.format, range(bins))), tail)
        workload, offers = translated(text, _DATASET, measure=measure, concentrated=concentrated)
        return Case(layout, workload, offers[mechanism], measure, concentrated, max_rows)

    @property
    def mechanism(self):
        return self.offer.plan.WhichOneof("mechanism")

    @property
    def plan(self):
        return getattr(self.offer.plan, self.mechanism)

    @property
    def reserved(self):
        """What the data service requires for the offer's price: ε, or ρ."""
        loss, rows = (
            Epsilon.parse(self.offer.epsilon_upper.decimal),
            weight(self.measure, self.max_rows),
        )
        divisor = MECHANISMS[self.mechanism].properties(self.plan).rho_divisor
        return charge(loss, rows, concentrated=self.concentrated, rho_divisor=divisor)

    def with_plan(self, plan):
        """Another plan for the same reservation."""
        whole = plan_pb2.Plan(**{self.mechanism: plan})
        offer = translator_pb2.Offer(plan=whole, epsilon_upper=self.offer.epsilon_upper)
        return replace(self, offer=offer)

    def runner(self, counts):
        return self.runner_on(self._rows(list(counts)))

    def runner_on(self, rows):
        return self.runner_in(ListTable(_DATASET, rows, self.max_rows))

    def runner_in(self, table):
        """A function that runs the plan once, and returns the answer with its charge."""
        reserved = self.reserved.to_message()
        more = {"measure": self.measure, "concentrated": self.concentrated}

        def run():
            reply = run_offer(self.workload, self.offer, table, reserved, **more)
            return tuple(reply.counts or reply.chosen), float(reply.epsilon.decimal)

        return run

    def _rows(self, counts):
        """Raising some counts by 1 adds one row, wherever the layout allows such a row."""
        if self.layout == DISJOINT:
            return [({"x": at}, count) for at, count in enumerate(counts)]
        if self.layout == NESTED:
            assert counts == sorted(counts)
            return [({"x": at}, count - [0, *counts][at]) for at, count in enumerate(counts)]
        levels = sorted({0, *counts})
        return [
            ({f"b{at}": 1 for at, count in enumerate(counts) if count >= level}, level - lower)
            for lower, level in pairwise(levels)
        ]
