"""Whatever the bins, every plan that is offered is accepted, and is right at a tiny error."""

import itertools

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from apexdp.v1.plan_pb2 import Epsilon
from tests.compiling import bin_query, translated
from tests.running import ListTable, run_offer
from tests.translator_service.workloads import COLUMNS, DATASET
from translator_service import translation
from translator_service.strategies import polish, tails, tuning

HOLDS = {"<": int.__lt__, ">=": int.__ge__, "=": int.__eq__, "<>": int.__ne__}
ROWS = [
    (dict(zip(COLUMNS, values, strict=False)), 1 + at)
    for at, values in enumerate(itertools.product([None, -1, 0, 1, 2, 3, 4], repeat=3))
]
PLENTY = Epsilon(decimal=str(10**12))

# A bin is an OR of ANDs of comparisons. Mostly it is one AND, since products take their own path.
comparisons = st.tuples(st.sampled_from(COLUMNS[:3]), st.sampled_from([*HOLDS]), st.integers(0, 3))
boxes = st.lists(comparisons, max_size=3)
workloads = st.lists(st.lists(boxes, min_size=1, max_size=2), min_size=1, max_size=6) | st.lists(
    boxes.map(lambda box: [box]), min_size=1, max_size=8
)


@pytest.fixture(scope="module", autouse=True)
def short_searches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tails, "_SIMULATED_NUMBERS", 0)
        patch.setattr(polish, "_STEPS", 10)
        yield
    translation._shape.cache_clear()
    tuning._best.cache_clear()


def text_of(either):
    return " OR ".join(
        " AND ".join(" ".join(map(str, test)) for test in box) or "TRUE" for box in either
    )


def count_of(either):
    def holds(row, column, operator, value):
        return row[column] is not None and HOLDS[operator](row[column], value)

    return sum(
        times
        for row, times in ROWS
        if any(all(holds(row, *test) for test in box) for box in either)
    )


@settings(max_examples=100)
@given(workloads)
@example([[[("c0", "=", 3), ("c1", ">=", 1)]], [[("c2", "=", 1), ("c0", "=", 2)]]])
def test_every_offer_runs_and_is_right(bins):
    counts, table = list(map(count_of, bins)), ListTable(DATASET, ROWS)
    bar = sorted(counts)[len(counts) // 2] - 0.5
    for clause in ("", f"HAVING COUNT(*) > {bar}"):
        text = bin_query(
            ", ".join(map(text_of, bins)), f"{clause} ERROR 0.25 CONFIDENCE 0.999999999999"
        )
        workload, offers = translated(text, DATASET, concentrated=True)
        wanted = [at for at, count in enumerate(counts) if count > bar] if clause else counts
        for mechanism, offer in offers.items():
            reply = run_offer(workload, offer, table, PLENTY, concentrated=True)
            assert list(reply.chosen if clause else reply.counts) == wanted, mechanism
