"""Regions and stored answers know an expression by its content, whatever the compiler calls it."""

import pytest

from analyzer_service.ledger.regions.boxes import EVERYWHERE, region_of
from analyzer_service.ledger.regions.losses import Losses
from analyzer_service.planner.keys import bin_keys
from apexdp._services.epsilon import Epsilon
from apexdp._services.workload import Workload
from tests.compiling import bin_query, compiled, schema

DATASET = schema(x="number", y="number")
ONE = Epsilon.parse("1")


def workload(bins, name=None):
    """Some bins, with their first axis given another name."""
    message = compiled(bin_query(bins), DATASET).workload
    message.axes[0].column = name or message.axes[0].column
    return Workload.from_message(message)


def lost_by_both(first, second):
    """What a row of the second workload may have lost, once the first has cost 1."""
    losses = Losses()
    losses.change(region_of(first), Epsilon(), ONE)
    return losses.most_in(region_of(second))


@pytest.mark.parametrize("first", [workload("ABS(x) < 1", "x"), workload("x < 1")])
def test_different_things_with_one_name_may_share_rows(first):
    second = workload("ABS(y) >= 1", "x")
    assert lost_by_both(first, second) >= ONE
    assert bin_keys(first) != bin_keys(workload("ABS(y) < 1", "x"))


def test_one_expression_with_two_names_is_the_same():
    assert lost_by_both(workload("ABS(x) < 1", "a"), workload("ABS(x) >= 1", "b")) == Epsilon()
    assert bin_keys(workload("ABS(x) < 1", "a")) == bin_keys(workload("ABS(x) < 1", "b"))


def test_one_expression_on_two_axes_is_charged_to_every_row():
    message = compiled(bin_query("ABS(x) < 1 AND ABS(y) < 2"), DATASET).workload
    message.axes[1].expression.CopyFrom(message.axes[0].expression)
    assert region_of(Workload.from_message(message)) == EVERYWHERE


def test_the_name_in_stored_ledgers_never_changes():
    (group,) = workload("ABS(x) < 1", "any").groups
    digest = "ed743206208407bf973655fd6738252bf4c10c3c2b7549d628869e384e79d7b7"
    assert group.axes[0].identity == f"\n{digest}"
