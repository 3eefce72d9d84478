"""Measures and requests for the data service, written by hand, with noise too small to show."""

from apexdp._services.workload import Workload
from apexdp.v1 import data_pb2, plan_pb2
from apexdp.v1 import workload_pb2 as pb
from tests.compiling import bin_query, compiled

SILENT = {"decimal": "1000"}  # a rate at which noise is never drawn
PLENTY = {"decimal": "100000000000000000"}


def column(name):
    return pb.Expression(function=pb.FUNCTION_COLUMN, text=name)


def call(function, *arguments):
    """An expression. An argument is a column's name, a number or an expression."""

    def node(each):
        if isinstance(each, int | float):
            return pb.Expression(function=pb.FUNCTION_NUMBER, number=each)
        return column(each) if isinstance(each, str) else each

    return pb.Expression(function=f"FUNCTION_{function}", arguments=map(node, arguments))


def moments(whole, *factors):
    """A measure. Each factor is a column's name or an expression, its bounds and its degree."""
    listed = [
        pb.Moment(value=column(x) if isinstance(x, str) else x, low=low, high=high, degree=degree)
        for x, low, high, degree in factors
    ]
    return pb.Measure(greatest=whole, paired=True, moments=listed)


def count_distinct(value):
    """A measure, of a column's name or of an expression."""
    field = "column" if isinstance(value, str) else "expression"
    return pb.Measure(**{field: value}, least=1, greatest=1, distinct=True)


def workload_of(bins, dataset):
    return compiled(bin_query(bins), dataset).workload


def exact_plan(workload, sensitivity=None):
    """A Laplace plan with no noise. By default it lets a row be in every bin."""
    groups = Workload.from_message(workload).groups
    sensitivities = [sensitivity or len(group.bins) for group in groups]
    return plan_pb2.Plan(laplace={"rate": SILENT, "sensitivities": sensitivities})


def exact_request(workload, *measures, sensitivity=None):
    """A request with a run for each measure. None counts rows."""
    plan = exact_plan(workload, sensitivity)
    return data_pb2.RunPlanRequest(
        workload=workload,
        plan=plan,
        measure=measures[0],
        reserved=PLENTY,
        more_runs=[{"plan": plan, "measure": measure} for measure in measures[1:]],
    )


def counts_in(response):
    """Each run's counts."""
    return [list(each.counts) for each in (response, *response.more_responses)]
