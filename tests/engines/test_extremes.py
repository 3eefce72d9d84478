"""The longest and most extreme cells, in the engines that are queried in place."""

import unicodedata
from collections import Counter
from decimal import Decimal
from unittest.mock import Mock

from data_service.engines.table import RawColumn
from tests.compiling import schema
from tests.engines.checking import add, axis, listed, scanned

MOST_BYTES = 2**24


def test_only_short_runs_of_marks_are_sorted_by_insertion(remote_host, tables, monkeypatch):
    """PostgreSQL leaves a text with a long run as it is. For Spark, the run is sorted first."""
    long = "e" + "\u0301" * 1000 + "\u0316" * 1000
    texts = [long, "e" + "\u0301\u0316" * 15, "cafe\u0301 \u304b\u3099" * 1000]
    expected = [unicodedata.normalize("NFC", text) for text in texts]
    source = remote_host.put({"x": "text"}, [[f"\xa0{text} "] for text in texts])
    if source["url"].startswith("postgres"):
        expected[0] = long
    monkeypatch.setattr(unicodedata, "normalize", spy := Mock(wraps=unicodedata.normalize))
    with tables.opened(add(tables, source, schema(x="text"))[0]) as table:
        assert listed(table, [RawColumn("x")]) == Counter(zip(expected))
    assert not any("\u0301" * 31 + "\u0316" in call.args[1] for call in spy.call_args_list)


def test_the_widest_decimals(remote_host, tables):
    types = {"whole": "numeric(38, 0)", "fraction": "numeric(38, 38)"}
    cells = [(Decimal(f"{sign}{'9' * 38}"), Decimal(f"{sign}0.{'9' * 38}")) for sign in "+-"]
    source = remote_host.put(types, [*cells, (Decimal(7), Decimal(0))])
    for kind, keys in {
        "integer": [(None, None), (None, None), (7, 0)],
        "number": [(1e38, 1.0), (-1e38, -1.0), (7.0, 0.0)],
        "text": [*((str(a), str(b)) for a, b in cells), ("7", "0")],
    }.items():
        with tables.opened(add(tables, source, schema(whole=kind, fraction=kind))[0]) as table:
            assert listed(table, [RawColumn("whole"), RawColumn("fraction")]) == Counter(keys)


def test_a_text_that_is_too_long_is_unreadable(remote_host, tables):
    longest = "\U0001d160" * (MOST_BYTES // 4)  # composing makes it three times as long
    source = remote_host.put({"x": "text"}, [[longest], ["a" * (MOST_BYTES + 1)], [" "], ["a"]])
    table_id, report = add(tables, source, schema(x="text"))
    assert report.columns[0].unreadable == 1
    with tables.opened(table_id) as table:
        assert scanned(table, [[axis(table, "x", ["b"])]]) == [([[0], [1], [2]], [2, 1, 1])]
