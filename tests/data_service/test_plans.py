"""Privacy does not rest on the translator: a dishonest or malformed plan is refused or clipped."""

from copy import deepcopy
from decimal import Decimal

import pytest

from apexdp._common.limits import MAX_POKES, MAX_STRATEGY_ROWS
from apexdp._errors import PlanRefused
from apexdp._services.epsilon import Epsilon
from apexdp._services.losses import charge
from apexdp.v1 import plan_pb2
from tests.compiling import bin_query, schema, translated
from tests.running import ListTable, run_offer

DATASET = schema(x="integer", y="integer")
NESTED = "PREFIX(x, 0, 4, 1)"
EXACTLY = "ERROR 0.5 CONFIDENCE 0.999999999999"
CLAUSES = {
    "laplace": "",
    "strategy": "",
    "cube": "",
    "multi_poking": "HAVING COUNT(*) > 5",
    "cut": "HAVING COUNT(*) > 5",
    "laplace_top_k": "ORDER BY COUNT(*) LIMIT 2",
    "joint_top_k": "ORDER BY COUNT(*) LIMIT 2",
}


class UnreadTable(ListTable):
    def __init__(self, dataset=DATASET, max_rows=1):
        super().__init__(dataset, [], max_rows)

    def scan(self, *_):
        pytest.fail("the table was read")

    distinct = scan


def quoted(mechanism, bins=NESTED, accuracy="ERROR 10"):
    """The workload, the offer, and its plan, which may be changed in place."""
    workload, offers = translated(bin_query(bins, f"{CLAUSES[mechanism]} {accuracy}"), DATASET)
    offer = deepcopy(offers[mechanism])
    return workload, offer, getattr(offer.plan, mechanism)


def rate_of(plan):
    """The field that sets the plan's price."""
    part = (getattr(plan, "strategies", None) or getattr(plan, "pokes", None) or [plan])[-1]
    return part.rate if hasattr(part, "rate") else part.epsilon


def epsilon(value):
    return plan_pb2.Epsilon(decimal=f"{Decimal(value):f}")


@pytest.mark.parametrize("mechanism", CLAUSES)
def test_the_quote_is_reserved_to_the_last_digit(mechanism):
    workload, offer, _ = quoted(mechanism)
    lower, upper = Decimal(offer.epsilon_lower.decimal), Decimal(offer.epsilon_upper.decimal)
    charged = run_offer(workload, offer, ListTable(DATASET, [({"x": 1}, 5)])).epsilon.decimal
    assert lower <= Decimal(charged) <= upper
    with pytest.raises(PlanRefused, match="is reserved"):
        run_offer(workload, offer, UnreadTable(), epsilon(upper - Decimal("1e-18")))


@pytest.mark.parametrize("mechanism", CLAUSES)
def test_less_noise_than_was_paid_for_is_refused(mechanism):
    workload, offer, plan = quoted(mechanism)
    rate_of(plan).CopyFrom(epsilon(Decimal(rate_of(plan).decimal) + Decimal("1e-18")))
    with pytest.raises(PlanRefused, match="is reserved"):
        run_offer(workload, offer, UnreadTable())


@pytest.mark.parametrize("mechanism", CLAUSES)
def test_the_price_of_one_row_does_not_pay_for_a_person(mechanism):
    workload, offer, _ = quoted(mechanism)
    with pytest.raises(PlanRefused, match="is reserved"):
        run_offer(workload, offer, UnreadTable(max_rows=2))


@pytest.mark.parametrize("rate", ["", "0", "-1", "NaN", "1e-3", "0.0000000000001", "1000001"])
@pytest.mark.parametrize("mechanism", CLAUSES)
def test_a_rate_out_of_range_is_refused(mechanism, rate):
    workload, offer, plan = quoted(mechanism)
    rate_of(plan).decimal = rate
    with pytest.raises(PlanRefused, match="not a number in range"):
        run_offer(workload, offer, UnreadTable(), epsilon(10**12))


def put(field, values):
    del field[:]
    field.extend(values)


def factor(plan):
    return plan.strategies[0].factors[0]


def with_rows(*rows):
    return lambda plan: put(factor(plan).rows, [plan_pb2.WeightedRow(**row) for row in rows])


@pytest.mark.parametrize(
    ("mechanism", "damage", "problem"),
    [
        ("laplace", lambda plan: put(plan.sensitivities, []), "one sensitivity"),
        ("laplace", lambda plan: put(plan.sensitivities, [1, 1]), "one sensitivity"),
        ("laplace", lambda plan: setattr(plan.release, "top", 0), "k is not"),
        ("cube", lambda plan: setattr(plan.release, "top", 5), "k is not"),
        ("laplace_top_k", lambda plan: setattr(plan, "k", 0), "k is not"),
        ("laplace_top_k", lambda plan: setattr(plan, "k", 5), "k is not"),
        ("joint_top_k", lambda plan: setattr(plan, "k", 4), "left out"),
        ("cut", lambda plan: put(plan.order, [0, 1, 2]), "not an order"),
        ("cut", lambda plan: put(plan.order, [0, 1, 2, 2]), "not an order"),
        ("multi_poking", lambda plan: put(plan.pokes, []), "too few or too many"),
        (
            "multi_poking",
            lambda plan: put(plan.pokes, [plan_pb2.Poke()] * (MAX_POKES + 1)),
            "too few or too many",
        ),
        ("multi_poking", lambda plan: plan.pokes.reverse(), "do not rise"),
        ("multi_poking", lambda plan: put(plan.sensitivities, []), "one sensitivity"),
        ("strategy", lambda plan: put(plan.strategies, []), "one strategy"),
        ("strategy", lambda plan: put(plan.strategies[0].factors, []), "too few or too many"),
        ("strategy", lambda plan: setattr(factor(plan), "axes", 2), "do not cover"),
        ("strategy", lambda plan: factor(plan).cells.append(0), "do not fit slots"),
        ("strategy", lambda plan: factor(plan).cells.__setitem__(0, -2), "do not fit weights"),
        ("strategy", lambda plan: factor(plan).cells.__setitem__(0, 4), "do not fit weights"),
        ("strategy", lambda plan: put(factor(plan).cell_weights, [1, 1, 1, 0]), "no weight"),
        ("strategy", lambda plan: put(factor(plan).cell_weights, [2**32 - 1] * 4), "too large"),
        ("strategy", with_rows({"cells": [0, 1], "weights": [1]}), "differ"),
        ("strategy", with_rows({"cells": [4], "weights": [1]}), "no such cell"),
        ("strategy", with_rows(*[{}] * (MAX_STRATEGY_ROWS + 1)), "too many rows"),
        ("strategy", with_rows(*[{"cells": [0], "weights": [-(2**23)]}] * 3), "too large"),
        # A cell that is named twice weighs twice.
        ("strategy", with_rows({"cells": [0, 0, 0], "weights": [2**23] * 3}), "too large"),
        ("strategy", lambda plan: rate_of(plan).CopyFrom(epsilon("1e-12")), "noise is too large"),
    ],
)
def test_a_malformed_plan_is_refused_unread(mechanism, damage, problem):
    workload, offer, plan = quoted(mechanism)
    damage(plan)
    with pytest.raises(PlanRefused, match=problem):
        run_offer(workload, offer, UnreadTable(), epsilon(10**12))


def gaussian_quoted(bins, accuracy="ERROR 1000"):
    workload, offers = translated(bin_query(bins, accuracy), DATASET, concentrated=True)
    offer = deepcopy(offers["gaussian"])
    loss = Epsilon.parse(offer.epsilon_upper.decimal)
    return workload, offer, charge(loss, 1, concentrated=True, rho_divisor=offer.rho_divisor)


@pytest.mark.parametrize("bins", [NESTED, "x = 1, y = 1", f"{NESTED}, PREFIX(y, 0, 9, 1)"])
def test_a_gaussian_plan_needs_all_of_its_rho(bins):
    workload, offer, rho = gaussian_quoted(bins)
    reply = run_offer(workload, offer, DEEP_AND_SHALLOW, rho.to_message(), concentrated=True)
    assert reply.epsilon == rho.to_message()
    for table, reserved in ((UnreadTable(), rho - Epsilon(1)), (UnreadTable(max_rows=2), rho * 3)):
        with pytest.raises(PlanRefused, match="is reserved"):
            run_offer(workload, offer, table, reserved.to_message(), concentrated=True)
    with pytest.raises(PlanRefused, match="no pure ε"):
        run_offer(workload, offer, UnreadTable(), epsilon(10**12))


def test_gaussian_noise_clips_rows_too():
    workload, offer, rho = gaussian_quoted(NESTED, EXACTLY)
    put(offer.plan.gaussian.sensitivities, [2])
    reply = run_offer(workload, offer, DEEP_AND_SHALLOW, rho.to_message(), concentrated=True)
    assert list(reply.counts) == [0, 0, 2, 12]


@pytest.mark.parametrize("mechanism", ["strategy", "gaussian"])
def test_a_strategy_takes_no_measure(mechanism):
    workload, offers = translated(bin_query(NESTED, "ERROR 1000"), DATASET, concentrated=True)
    more = {"measure": {"column": "y", "greatest": 1}, "concentrated": True}
    with pytest.raises(PlanRefused, match="cannot take a measure"):
        run_offer(workload, offers[mechanism], UnreadTable(), epsilon(10**12), **more)


def test_a_strategy_cannot_read_a_row_outside_its_bins():
    workload, offer, plan = quoted("strategy", accuracy=EXACTLY)
    factor(plan).cells[-1] = 3  # x ≥ 4 joins the last cell
    table = ListTable(DATASET, [({"x": 3}, 10), ({"x": 99}, 1000)])
    assert list(run_offer(workload, offer, table).counts) == [0, 0, 0, 10]


def test_an_empty_plan_is_refused():
    workload, offer, _ = quoted("laplace")
    offer.plan.Clear()
    with pytest.raises(PlanRefused, match="no mechanism"):
        run_offer(workload, offer, UnreadTable())


@pytest.mark.parametrize(
    ("dataset", "problem"),
    [(schema(z="integer"), "no such column"), (schema(x="text"), "wrong type")],
)
def test_a_plan_for_another_schema_is_refused(dataset, problem):
    workload, offer, _ = quoted("laplace")
    with pytest.raises(PlanRefused, match=problem):
        run_offer(workload, offer, UnreadTable(dataset))


def test_a_cut_across_unrelated_columns_is_refused():
    workload, _, _ = quoted("laplace", "x = 1, x = 2, y = 1, y = 2")
    _, offer, _ = quoted("cut")
    with pytest.raises(PlanRefused, match="not one group"):
        run_offer(workload, offer, UnreadTable())


DEEP_AND_SHALLOW = ListTable(DATASET, [({"x": 0}, 1000), ({"x": 2}, 2), ({"x": 3}, 10)])


@pytest.mark.parametrize(
    ("stated", "counts"),
    [(4, [1000, 1000, 1002, 1012]), (2, [0, 0, 2, 12]), (1, [0, 0, 0, 10]), (0, [0, 0, 0, 0])],
)
def test_rows_past_the_stated_sensitivity_count_for_nothing(stated, counts):
    workload, offer, plan = quoted("laplace", accuracy=EXACTLY)
    put(plan.sensitivities, [stated])
    reply = run_offer(workload, offer, DEEP_AND_SHALLOW)
    assert list(reply.counts) == counts
    assert Decimal(reply.epsilon.decimal) == stated * Decimal(plan.rate.decimal)


@pytest.mark.parametrize(("stated", "chosen"), [(4, [0, 1, 2, 3]), (2, [3])])
def test_pokes_clip_rows_too(stated, chosen):
    workload, offer, plan = quoted("multi_poking", accuracy=EXACTLY)
    put(plan.sensitivities, [stated])
    assert list(run_offer(workload, offer, DEEP_AND_SHALLOW).chosen) == chosen


def test_a_cut_of_bins_that_do_not_nest_treats_them_as_nested():
    workload, _, _ = quoted("laplace", "HISTOGRAM(x, 0, 4, 1)")
    _, offer, _ = quoted("cut", accuracy=EXACTLY)
    assert list(run_offer(workload, offer, DEEP_AND_SHALLOW).chosen) == [3]


def test_a_strategys_noise_grows_with_its_weights():
    """A plan states no sensitivity that could be false: heavier weights gain no accuracy."""
    workload, offer, plan = quoted("strategy", "HISTOGRAM(x, 0, 1000, 1)", "ERROR 1000")
    spreads = []
    for weight in (1, 2**24):
        put(factor(plan).cell_weights, [weight] * 1000)
        counts = run_offer(workload, offer, ListTable(DATASET, [])).counts
        spreads.append(sum(map(abs, counts)) / 1000 * float(offer.epsilon_upper.decimal))
    assert spreads == pytest.approx([1, 1], abs=0.25)  # seven standard deviations
