"""What is fuzzed. A target takes bytes, and raises only on a crash or a failed assertion."""

import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

from google.protobuf.message import DecodeError

from analyzer_service.language.parsing.printer import query_text
from apexdp import InvalidQuery
from apexdp._common.limits import MAX_RUN_SECONDS
from apexdp._errors import PlanRefused
from apexdp._services.epsilon import Epsilon
from apexdp.v1 import data_pb2, query_pb2, translator_pb2
from data_service.engines.catalog import Catalog
from data_service.ingest.folders import AllowedFolders
from data_service.ingest.table_file import file_loader
from tests.compiling import compiled
from tests.fuzz.seeds import CSV, DATASET
from tests.running import run_plan
from translator_service.translation import translate


@cache
def _table():
    """Loaded as the data service loads it. It is read from an open file, once that is deleted."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "t.csv")
        path.write_text(CSV, encoding="utf-8")
        tables = Catalog(path.with_name("tables"), file_loader(AllowedFolders([path.parent])))
        request = data_pb2.LoadTableRequest(source={"path": str(path)}, columns=DATASET.columns)
        with tables.opened(tables.add(request)[0]) as table:
            return table


class _WatchedTable:
    read = False

    def __getattr__(self, name):
        self.read |= name in ("scan", "distinct")
        return getattr(_table(), name)


def _parsed(kind, raw):
    with suppress(DecodeError):
        return kind.FromString(raw)
    return None


def text(raw):
    with suppress(InvalidQuery):
        assert compiled(raw.decode(errors="replace"), DATASET).workload.bins


def query(raw):
    if (message := _parsed(query_pb2.Query, raw)) is not None:
        with suppress(InvalidQuery):
            assert len(compiled(query_text(message), DATASET).labels) == len(message.bins)


def workload(raw):
    if (request := _parsed(translator_pb2.TranslateRequest, raw)) is not None:
        with suppress(InvalidQuery):
            for offer in translate(request).offers:
                lower, upper = offer.epsilon_lower.decimal, offer.epsilon_upper.decimal
                assert Epsilon.parse(lower) <= Epsilon.parse(upper)


def plan(raw):
    if (request := _parsed(data_pb2.RunPlanRequest, raw)) is None:
        return
    table = _WatchedTable()
    try:
        outcome = run_plan(request, table, time.monotonic() + MAX_RUN_SECONDS)
    except PlanRefused:
        assert not table.read
    else:
        assert Epsilon.parse(outcome.epsilon.decimal) <= Epsilon.parse(request.reserved.decimal)
