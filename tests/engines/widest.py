"""A table with as many columns as a dataset may have, and queries that read them all."""

from datetime import UTC, datetime, timedelta

from apexdp._common.limits import MAX_COLUMNS
from data_service.engines.table import Measure, RawColumn
from tests.compiling import schema
from tests.engines.checking import axis, listed, scanned

NAMES = [f"c{at}" for at in range(MAX_COLUMNS)]
DATASET = schema(**dict.fromkeys(NAMES, "integer") | {"c1": "text", "c2": "timestamp"})
PERSON = {"id": "who", "max_rows": 2}
_HOUR = 3600 * 10**6
_OTHERS = MAX_COLUMNS - 3


def put(host):
    """One person has a row of zeros, one has three rows of ones, and one has a row of NULLs."""
    types = dict.fromkeys(NAMES, "smallint") | {"c1": "text", "c2": "timestamptz", "who": "bigint"}
    moment = datetime(1970, 1, 1, tzinfo=UTC) - timedelta(microseconds=1)
    rows = [[n, "ab"[n], moment, *[n] * _OTHERS, n] for n in (0, 1, 1, 1)]
    return host.put(types, [*rows, [None] * MAX_COLUMNS + [2]])


def check_queries(table, ones):
    """`ones` is how many of the rows of ones are kept."""
    axes = [axis(table, name, ["b" if name == "c1" else 1]) for name in NAMES]
    slots = [[0] * MAX_COLUMNS, [1] * MAX_COLUMNS, [2, 2, 1, *[2] * _OTHERS]]
    assert scanned(table, [axes], Measure("c9", 1.0, 0, 5, -1)) == [(slots, [0, 1, 2 * ones])]
    # As when expressions read every column, and comparisons do too.
    raw = [RawColumn(name, _HOUR if name == "c2" else 1) for name in NAMES]
    assert listed(table, [*raw, *axes]) == {
        (*[None] * MAX_COLUMNS, *slots[0]): 1,
        (0, "a", -_HOUR, *[0] * _OTHERS, *slots[1]): 1,
        (1, "b", -_HOUR, *[1] * _OTHERS, *slots[2]): ones,
    }
