"""What is fuzzed. A target takes bytes, and raises only on a crash or a broken promise."""

import math
from contextlib import suppress

from google.protobuf.message import DecodeError

from analyzer_service.language.printer import query_text
from apexdp import InvalidQuery
from apexdp._epsilon import Epsilon
from apexdp._errors import PlanRefused
from apexdp.v1 import data_pb2, query_pb2, translator_pb2
from data_service import running
from tests.compiling import compiled
from tests.fuzz.seeds import DATASET, ROWS
from tests.running import ListTable
from translator_service.translation import translate


class _WatchedTable(ListTable):
    read = False

    def scan(self, *arguments):
        self.read = True
        return super().scan(*arguments)


def _parsed(kind, raw):
    with suppress(DecodeError):
        return kind.FromString(raw)
    return None


def text(raw):
    with suppress(InvalidQuery):
        assert compiled(raw.decode(errors="replace"), DATASET).labels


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
    table = _WatchedTable(DATASET, ROWS)
    try:
        outcome = running.run(request, table, math.inf)
    except PlanRefused:
        assert not table.read
    else:
        assert Epsilon.parse(outcome.epsilon.decimal) <= Epsilon.parse(request.reserved.decimal)
