"""The case study: a short run of its benchmark, and its example as the README gives it."""

import pytest

from benchmarks import entity_resolution as benchmark
from examples.entity_resolution.strategies import MOST_KEPT, STRATEGIES
from tests.integration.pages import examples, shell

# These compare every attribute in few ways, so with little noise their runs are short and alike.
CLEANERS, SHARE = (28, 32), 0.005


@pytest.fixture(scope="module")
def published(cluster, data_dir):
    benchmark.publish(cluster, data_dir, 4000)


@pytest.mark.usefixtures("published")
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_strategy_learns_a_good_rule_within_its_budget(cluster, client, strategy):
    """An empty rule scores at most 2/3."""
    for seed in CLEANERS:
        outcome = benchmark.run(cluster, client, 4000, strategy, seed, 50, SHARE)
        assert outcome.quality > 0.9
        assert outcome.kept < MOST_KEPT + 3 * SHARE
        assert 0 < outcome.spent <= 50


@pytest.mark.usefixtures("published")
def test_a_run_stops_at_its_first_denial(cluster, client):
    outcome = benchmark.run(cluster, client, 4000, "MS1", 0, budget=0.001)
    assert outcome == (2 / 3, 1, 0, 1)


def test_the_readme(cluster, data_dir, tmp_path):
    (script,) = examples("../examples/README.md", "Entity resolution")
    port, home = cluster.ports["analyzer"], cluster.home.path
    output = shell(script, tmp_path, port, APEX_HOME=home, APEX_DATA_DIR=data_dir)
    rule = output.splitlines()[-1]
    with cluster.client() as owner:
        assert 0 < owner.budget("citations").spent <= 1
        assert owner.quote(f"SELECT COUNT(*) FROM citations WHERE {rule} ERROR 320").bins == 1
