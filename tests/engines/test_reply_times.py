"""Padded replies on every engine."""

import json
import time

import pytest

from data_service.privacy.timing.sizes import Sizes
from tests.compiling import bin_query
from tests.engines.checking import publish
from tests.harness import PLAIN, eventually

TYPES = {"age": "bigint", "note": "text"}
COLUMNS = {"age": 'type = "integer", min = 0, max = 9', "note": 'type = "text"'}
ROWS = [[1, "ab"], [2, " é "], [77, "c" * 3000], [None, None]]


def newest_sizes(services):
    return max(services.home.tables.glob("*.sizes"), key=lambda path: path.stat().st_mtime_ns)


def test_a_table_is_measured_when_added_and_its_replies_are_held(host, services):
    name = publish(services, host.put(TYPES, ROWS), COLUMNS, budget=PLAIN, top="").stem
    path = newest_sizes(services)
    sizes = Sizes.from_json(path.read_text())
    assert (sizes.rows, sizes.texts) == (4, {"note": (2 + 1 + 1024, 3000 - 1024, 3000)})
    assert path.stat().st_mode & 0o077 == 0
    with services.client() as client:
        start = time.monotonic()
        answer = client.ask(bin_query("age < 5, note LIKE 'c%'", dataset=name))
        held = time.monotonic() - start
    assert [each.value for each in answer.bins] == [2, 1]
    assert held > (2 * sizes.database.statement if sizes.database else 0) + 0.035


@pytest.mark.parametrize("state", ["missing", "old"])
def test_sizes_that_are_missing_or_a_day_old_are_measured_again(host, services, state):
    name = publish(services, host.put(TYPES, ROWS), COLUMNS, budget=PLAIN, top="").stem
    path = newest_sizes(services)
    stored = json.loads(path.read_text())
    services.stop("data")
    path.write_text(json.dumps(stored | {"rows": 1, "measured_at": time.time() - 25 * 3600}))
    if state == "missing":
        path.unlink()
    services.start("data")
    with services.client() as client:
        assert client.ask(bin_query("age < 5", dataset=name)).bins[0].value == 2
    can_grow = stored["database"] is not None
    rows = 4 if can_grow or state == "missing" else 1
    eventually(lambda: f'"rows": {rows},' in path.read_text())
