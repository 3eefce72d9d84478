"""What an offer says of its mechanism is what the data service works out for itself."""

import pytest

from apexdp.v1 import plan_pb2
from data_service.privacy.mechanisms import MECHANISMS
from tests.compiling import bin_query, compiled, schema
from tests.running import ListTable, run_offer
from translator_service import mechanisms
from translator_service.translation import translate

DATASET = schema(x="integer")
DATASET.columns[0].min.integer, DATASET.columns[0].max.integer = 0, 9
NESTED = "x < 2, x < 4, x < 6, x < 8"
QUERIES = [
    bin_query(NESTED, "ERROR 10"),
    bin_query(NESTED, "HAVING COUNT(*) > 50 ERROR 10"),
    bin_query(NESTED, "ORDER BY COUNT(*) DESC LIMIT 2 ERROR 10"),
    bin_query(NESTED, "ORDER BY COUNT(*) DESC LIMIT 4 ERROR 10"),
    bin_query(NESTED, "ERROR 10").replace("COUNT(*)", "MEDIAN(x)"),
]
FIELDS = list(plan_pb2.Plan.DESCRIPTOR.fields_by_name)


def offers(*, concentrated):
    for text in QUERIES:
        request = compiled(text, DATASET).measurements[0].request
        request.concentrated = concentrated
        yield from translate(request).offers


def test_each_plan_of_the_contract_is_in_both_registries():
    assert {name: x.__name__.rpartition(".")[2] for name, x in MECHANISMS.items()} == {
        name: name for name in FIELDS
    }
    assert sorted(x.__name__.rpartition(".")[2] for x in mechanisms.MECHANISMS) == sorted(FIELDS)


@pytest.mark.parametrize("name", FIELDS)
def test_the_two_services_agree_on_a_mechanism(name):
    found = [offer for offer in offers(concentrated=True) if offer.plan.HasField(name)]
    also_pure = any(offer.plan.HasField(name) for offer in offers(concentrated=False))
    assert found
    for offer in found:
        stated = MECHANISMS[name].properties(getattr(offer.plan, name))
        assert (offer.rho_divisor, offer.tightenable) == (stated.rho_divisor, stated.tightenable)
        # A quantile's plan for a dataset with a delta has no pure ε, though its other plans do.
        assert stated.pure == (also_pure and name != "quantile")


@pytest.mark.parametrize("aggregate", ["SUM(x)", "AVG(x)"])
def test_every_offer_for_a_sum_or_an_average_is_one_that_the_data_service_runs(aggregate):
    tail = "ERROR 1 MIN COUNT 100" if aggregate == "AVG(x)" else "ERROR 10"
    query = compiled(bin_query(NESTED, tail).replace("COUNT(*)", aggregate), DATASET)
    request = query.measurements[0].request
    request.concentrated = True
    found = translate(request).offers
    assert {"laplace", "cube", "gaussian"} <= {offer.mechanism for offer in found}
    for offer in found:
        reply = run_offer(
            request.workload,
            offer,
            ListTable(DATASET, []),
            reserved=plan_pb2.Epsilon(decimal="1000"),
            measure=request.measure,
            concentrated=True,
        )
        assert len(reply.counts) == (8 if request.measure.paired else 4)
