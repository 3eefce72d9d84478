"""What is refused under [source] before any connection is made."""

import sys

import pytest

from apexdp import InvalidInput
from data_service.engines.in_place.sessions import column_named, table_named
from tests.compiling import schema
from tests.engines.checking import add
from tests.harness import free_port

PLACE = f"127.0.0.1:{free_port()}"


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"url": f"mysql://me:hunter2@{PLACE}/db"}, "must start with"),
        ({"url": ""}, "must start with"),
        ({"url": f"postgresql://me:hunter2@{PLACE}/db"}, "holds a password"),
        ({"url": f"postgresql://me:hunter2/3@{PLACE}/db"}, "holds a password"),
        ({"url": f"postgresql://me%40home:hunter2@{PLACE}/db"}, "holds a password"),
        ({"url": f"postgresql://{PLACE}/db?user=me&pass%77ord=hunter2"}, "holds a password"),
        ({"url": f"sc://{PLACE}/;token=hunter2"}, "holds a password"),
        ({"url": f"sc://{PLACE}", "password_env": "UNSET_HERE"}, "no variable 'UNSET_HERE'"),
        ({"url": f"sc://{PLACE}", "table": "a\0b"}, "zero byte"),
    ],
)
def test_a_source_is_refused_without_repeating_a_password(tables, source, cause):
    with pytest.raises(InvalidInput, match=cause) as refusal:
        add(tables, {"table": "t"} | source, schema(x="integer"))
    assert "hunter2" not in str(refusal.value)


def test_a_missing_extra_is_named(tables, monkeypatch):
    monkeypatch.delitem(sys.modules, "data_service.engines.in_place.postgres", raising=False)
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(InvalidInput, match=r"pip install '\.\[postgres\]'"):
        add(tables, {"url": f"postgresql://{PLACE}/db", "table": "t"}, schema(x="integer"))


def test_a_tables_name_stays_a_name():
    assert table_named('Clinic."a.""b`"').sql("postgres") == '"Clinic"."a.""b`"'
    assert table_named("a`; DROP b").sql("spark") == "`a``; DROP b`"
    for wrong in ("", "a..b", "a.b.c.d", '"a', "a\nb"):
        with pytest.raises(InvalidInput, match="not a table's name"):
            table_named(wrong)


def test_case_only_tells_columns_apart():
    assert [column_named(name, ["Age", "x", "X"]) for name in ("age", "X")] == ["Age", "X"]
    with pytest.raises(InvalidInput, match="Did you mean 'Age'"):
        column_named("agee", ["Age"])
