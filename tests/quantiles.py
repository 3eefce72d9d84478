"""Quantiles of a column v by a group x, through the real compiler, translator and data service."""

from dataclasses import dataclass
from decimal import Decimal

from analyzer_service.language.measuring.quantiles import measure_quantiles
from analyzer_service.query.aggregates import Aggregate, Argument
from analyzer_service.query.quantiles import Quantiles
from analyzer_service.query.terms import Term
from analyzer_service.results.quantiles import estimates
from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import charge
from apexdp.v1 import data_pb2, translator_pb2
from apexdp.v1 import workload_pb2 as pb
from tests.compiling import schema
from tests.running import ListTable, run_plan
from translator_service.translation import translate


def column(kind, low, high):
    """The column v. Dates are in days, and timestamps in microseconds."""
    low, high = Decimal(str(low)), Decimal(str(high))
    bounds = (low, high) if kind in ("integer", "number") else None
    return Argument(Term("v", "v", kind, (1, "v"), bounds=bounds), low, high, kind != "number")


def aggregate(argument, name, width=None):
    """`name` is min, max, or a share after d for a discrete quantile or c for a continuous one."""
    kind = {"min": "minimum", "max": "maximum"}.get(name, "quantile")
    return Aggregate(
        kind=kind,
        name=name,
        arguments=(argument,),
        share=Decimal(name[1:] if kind == "quantile" else "0.5"),
        interpolated=name[0] == "c",
        width=None if width is None else Decimal(str(width)),
    )


def workload(bins, *, nested=False):
    """Bin i holds x = i, or x ≤ i if they nest."""
    message = pb.Workload(axes=[{"column": "x", "integer_edges": range(bins + 1)}])
    for at in range(bins):
        message.conditions.add(
            kind="CONDITION_KIND_SLOTS", operands=[1 if nested else at + 2, at + 3]
        )
        message.bins.append(at)
    return message


@dataclass(frozen=True)
class Measured:
    """A priced measurement of quantiles."""

    request: translator_pb2.TranslateRequest
    formula: Quantiles
    offer: translator_pb2.Offer
    max_rows: int

    @property
    def plan(self):
        return self.offer.plan.quantile

    @property
    def price(self):
        """In ε, or in ρ."""
        return charge(
            Epsilon.parse(self.offer.epsilon_upper.decimal),
            self.max_rows,
            concentrated=self.request.concentrated,
            rho_divisor=self.offer.rho_divisor,
        )

    def runner(self, rows, kind=None):
        """A function that runs the plan, and returns its lists. A row is (x, v, how often)."""
        dataset = schema(x="integer", v=kind or self.formula.aggregates[0].arguments[0].term.kind)
        table = ListTable(dataset, [({"x": x, "v": v}, n) for x, v, n in rows], self.max_rows)
        return self.runner_in(table)

    def runner_in(self, table):
        """The same for any table with the columns x and v."""
        request = data_pb2.RunPlanRequest(
            workload=self.request.workload,
            plan=self.offer.plan,
            reserved=self.price.to_message(),
            concentrated=self.request.concentrated,
        )
        return lambda: tuple(run_plan(request, table).counts)

    def read(self, counts):
        return estimates(self.formula, counts, len(self.request.workload.bins))


def measured(
    argument, names, error, *, beta=0.05, bins=1, spend=None, width=None, nested=False, **more
):
    """Keywords are `max_rows`, and further fields of the translator's request."""
    aggregates = [aggregate(argument, name, width) for name in names.split()]
    quantile, formula = measure_quantiles(aggregates, bins=bins, spend=spend)
    max_rows = more.pop("max_rows", 1)
    request = translator_pb2.TranslateRequest(
        workload=workload(bins, nested=nested),
        goal={"error": error, "confidence": 1 - beta},
        quantile=quantile,
        **more,
    )
    (offer,) = translate(request).offers
    return Measured(request, formula, offer, max_rows)
