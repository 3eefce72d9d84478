"""The paper's twelve queries on the real tables, through three service processes.

The taxi queries' errors and thresholds are scaled to the size of the table at hand.
"""

from statistics import median

import pytest

from benchmarks.queries import QUERIES
from benchmarks.tables import publish
from benchmarks.truth import answer_error, described, true_counts
from tests.harness import Cluster

DATASETS = ("adult", "taxi")


@pytest.fixture(scope="module")
def sizes(data_dir):
    return {name: described(data_dir, name)["rows"] for name in DATASETS}


@pytest.fixture(scope="module")
def counts(data_dir):
    return {name: true_counts(data_dir, query) for name, query in QUERIES.items()}


@pytest.fixture(scope="module")
def rich(data_dir, tmp_path_factory):
    """A client of both tables, with budget to spare."""
    with Cluster(tmp_path_factory.mktemp("paper")) as cluster:
        for name in DATASETS:
            publish(cluster, data_dir, name)
        with cluster.client() as client:
            yield client


def misses(answer, counts):
    error = answer_error(counts, answer)
    is_selection = answer.threshold is not None or answer.limit is not None
    return error > answer.error if is_selection else error >= answer.error


def test_the_dataset_files_as_given_afford_their_six_queries(data_dir, own_cluster, sizes, counts):
    for name in DATASETS:
        added = own_cluster.apex("add", data_dir / name / f"{name}.toml")
        assert added.returncode == 0, added.stderr
    with own_cluster.client() as client:
        for query in QUERIES.values():
            answer = client.ask(query.text(sizes[query.dataset]))
            # One run misses α too often for a test. The next test holds answers to α itself.
            assert answer_error(counts[query.name], answer) < 3 * answer.error
        assert all(0 < client.budget(name).spent < 0.3 for name in DATASETS)


@pytest.mark.parametrize("name", QUERIES)
def test_every_mechanism_meets_the_accuracy(name, rich, sizes, counts):
    """Four misses in five runs have probability 3e-13."""
    query = QUERIES[name]
    text = query.text(sizes[query.dataset])
    for quote in rich.quote(text).quotes:
        answers = [rich.ask(text, mechanism=quote.mechanism) for _ in range(5)]
        assert sum(misses(answer, counts[name]) for answer in answers) < 4
        for answer in answers:
            assert quote.epsilon_lower <= answer.epsilon <= quote.epsilon_upper
            assert query.k in (None, len(answer.bins))


@pytest.mark.parametrize("name", QUERIES)
def test_the_bins_hold_exactly_the_rows_that_another_engine_finds(name, rich, counts):
    query = QUERIES[name]
    bins = f"BIN {query.dataset} ON COUNT(*) WHERE W = {{{', '.join(query.bins)}}}"
    answer = rich.ask(f"{bins} ERROR 0.5 CONFIDENCE 0.999999999999", mechanism="laplace")
    assert tuple(each.value for each in answer.bins) == counts[name]


@pytest.mark.parametrize(("name", "target"), [("QI2", 4.2), ("QI3", 5.6)])
def test_multi_poking_is_chosen_and_charges_only_the_pokes_made(name, target, rich, sizes):
    query = QUERIES[name]
    before = rich.budget(query.dataset).spent
    answers = [rich.ask(query.text(sizes[query.dataset])) for _ in range(31)]
    charges = [answer.epsilon for answer in answers]
    assert {answer.mechanism for answer in answers} == {"multi_poking"}
    assert median(charges) * answers[0].error <= target
    assert rich.budget(query.dataset).spent - before == pytest.approx(sum(charges), rel=1e-6)
