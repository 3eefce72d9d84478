"""Bounds on the sensitivity against the exact one, found by listing every possible row."""

import pytest

from apexdp._services.workload import Workload
from tests.compiling import bin_query, compiled
from tests.translator_service.workloads import DATASET, offers, random_bins, random_boxes
from translator_service import sensitivity as module
from translator_service.boxes import as_product
from translator_service.sensitivity import listing, nesting, sensitivity


def groups(bins):
    query = compiled(bin_query(", ".join(bins)), DATASET)
    return Workload.from_message(query.workload).groups


def exact(group):
    return sensitivity(group, listing(group), None)


@pytest.mark.parametrize("steps", [0, 7, 200_000])
@pytest.mark.parametrize("make", [random_bins, random_boxes])
def test_the_search_never_falls_below_the_truth(make, steps, monkeypatch):
    monkeypatch.setattr(module, "_SEARCH_STEPS", steps)
    for seed in range(40):
        for group in groups(make(seed, 2 + seed, 1 + seed % 4)):
            assert exact(group) <= sensitivity(group, None, None) <= len(group.bins)


def test_the_search_is_exact_on_boxes():
    for seed in range(20):
        (group,) = groups(random_boxes(seed, 30, 4))
        assert sensitivity(group, None, None) == exact(group)


def test_the_product_never_falls_below_the_truth(monkeypatch):
    monkeypatch.setattr(module, "_SEARCH_STEPS", 0)
    useful = 0
    for seed in range(60):
        first = random_boxes(seed, 2 + seed % 7, 1, 30)
        second = [
            each.replace("c0", "c1") for each in random_boxes(100 + seed, 2 + seed % 5, 1, 30)
        ]
        bins = [f"{one} AND {other}" for one in first for other in second][seed % 4 :] + first[:1]
        (group,) = groups(bins + bins[: seed % 3])
        bound = sensitivity(group, None, as_product(group))
        assert bound >= exact(group)
        useful += bound < len(group.bins)
    assert useful > 10


@pytest.mark.parametrize(
    ("bins", "expected"),
    [
        ("c0 < 5, NOT c0 < 5", 1),
        ("c0 IS NULL, c0 IS NULL OR c0 = 1, c0 <> 1", 2),
        ("c0 = 1, c0 = 1, c0 = 2", 2),
        ("c0 = 1, c0 = 2, c1 = 1, c1 = 2, TRUE", 3),
        ("c0 < 1 AND c0 > 1", 0),
        ("HISTOGRAM(c0, 0, 3000, 1) AND c1 = 1 AND c2 = 1 AND c3 = 1 AND c4 = 1 AND c5 = 1", 1),
    ],
)
def test_known_sensitivities(bins, expected):
    assert sum(offers([bins], "ERROR 5")["laplace"].plan.laplace.sensitivities) == expected


@pytest.mark.parametrize(
    ("bins", "order"),
    [
        ("c0 < 9, c0 < 2, c0 < 5", [1, 2, 0]),
        ("c0 < 5, c0 < 5 AND c1 = 1, TRUE", [1, 0, 2]),
        ("c0 < 5, c0 BETWEEN 1 AND 9", None),
        ("c0 < 5, c0 < 2 OR c0 IS NULL", None),
    ],
)
def test_bins_nest_only_if_they_do_for_every_row(bins, order):
    (group,) = groups([bins])
    found = nesting(listing(group))
    assert (found if found is None else found.tolist()) == order
