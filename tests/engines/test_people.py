"""Which rows of each person are kept, on every engine."""

import hashlib
import math
import random
from collections import Counter, defaultdict

import pytest

from apexdp import InvalidInput
from data_service.engines.table import Measure, RawColumn
from tests.compiling import schema
from tests.engines.checking import add, axis, listed, scanned

TYPES = {"Who": "text", "x": "double precision", "ward": "text", "hidden": "bigint"}
DATASET = schema(x="number", ward="text")
MOST = 3


def visits(people, seed):
    """Each person has 1 to 12 rows, with ties, NULLs and a hidden column that never repeats."""
    chance = random.Random(seed)
    return [
        (
            who,
            chance.choice([None, -math.inf, -1.5, 0.0, 2.0, 1e300]),
            chance.choice([None, "a", "B", "ä", "😀", "\uffee"]),
            chance.getrandbits(60),
        )
        for who in people
        for _ in range(chance.randint(1, 12))
    ]


def expected(rows, most=MOST):
    """The rule that docs/people.md states."""
    people, kept = defaultdict(list), Counter()
    for who, *cells, _ in rows:
        people[str(who or "").strip()].append(tuple(cells))
    people.pop("", None)
    for who, own in people.items():
        own.sort(key=lambda row: [(cell is not None, cell) for cell in row])
        offset = int.from_bytes(hashlib.sha256(who.encode()).digest()[:4])
        chosen = [row for i, row in enumerate(own) if (i * most + offset) % len(own) < most]
        assert len(chosen) == min(len(own), most)
        kept.update(chosen)
    return kept


def test_every_engine_keeps_the_same_rows_for_every_query(host, tables):
    rows = visits([*map(str, range(60)), "O'Brien", "Zoë", "zoë", " 7 ", None, "", " "], seed=1)
    random.Random(2).shuffle(rows)
    table_id, report = add(tables, host.put(TYPES, rows), DATASET, id="who", max_rows=MOST)
    kept = expected(rows)
    assert (report.rows, report.dropped) == (kept.total(), len(rows) - kept.total())
    assert [column.name for column in report.columns] == ["x", "ward"]
    with tables.opened(table_id) as table:
        assert (table.max_rows, list(table.columns)) == (MOST, ["x", "ward"])
        assert listed(table, [RawColumn("x"), RawColumn("ward")]) == kept
        assert listed(table, [RawColumn("ward")]) == Counter((ward,) for _, ward in kept.elements())
        total = sum(min(max(x, -1), 5) for x, _ in kept.elements() if x is not None)
        assert scanned(table, [[]], Measure("x", 1.0, -1, 5)) == [([[]], [total])]


def test_a_person_with_100_rows_adds_max_rows_and_displaces_nobody(host, tables):
    others = visits(range(1, 40), seed=3)
    types, dataset = TYPES | {"Who": "bigint"}, schema(x="number", ward="text", who="integer")
    found = []
    for rows in (others, [(2**62, float(n), "a", n) for n in range(100)] + others[::-1]):
        table_id, _ = add(tables, host.put(types, rows), dataset, id="WHO", max_rows=MOST)
        with tables.opened(table_id) as table:
            found.append(listed(table, [RawColumn("who"), RawColumn("x"), RawColumn("ward")]))
    without, with_them = found
    assert not without - with_them
    assert [who for who, _, _ in (with_them - without).elements()] == [2**62] * MOST


def test_no_value_is_favoured(duckdb, tables):
    """Everyone has the values 0, 0, 0, 1 and 2, and keeps one row."""
    rows = [(who, x) for who in range(5000) for x in (0, 0, 0, 1, 2)]
    source = duckdb.put({"id": "bigint", "x": "bigint"}, rows)
    with tables.opened(add(tables, source, schema(x="integer"), id="id", max_rows=1)[0]) as table:
        ((_, counts),) = scanned(table, [[axis(table, "x", [1, 2])]])
    assert counts == pytest.approx([3000, 1000, 1000], abs=120)


def test_no_id_and_no_dropped_row_is_stored(duckdb, tables):
    rows = [("patient-zero", "kept"), (None, "left-out-cell")]
    source = duckdb.put({"id": "text", "note": "text"}, rows)
    table_id, _ = add(tables, source, schema(note="text"), id="id", max_rows=1)
    (stored,) = (path.read_bytes() for path in tables._folder.glob(f"{table_id}*"))
    assert (b"kept" in stored, b"patient" in stored, b"left-out" in stored) == (True, False, False)


@pytest.mark.parametrize(
    ("id_", "cause"), [("x", "must be of type integer"), ("whom", "no column 'whom'")]
)
def test_an_id_that_cannot_serve_is_refused(host, tables, id_, cause):
    before = sorted(tables.ids())
    with pytest.raises(InvalidInput, match=cause):
        add(tables, host.put(TYPES, visits("ab", 0)), DATASET, id=id_, max_rows=MOST)
    assert sorted(tables.ids()) == before
