"""Checks a table in place when it is added, and reports to its owner. It fetches only counts."""

import time
from collections.abc import Iterator
from datetime import date, datetime, timedelta

from apexdp._common.limits import MAX_LOAD_SECONDS
from apexdp._common.schema import TYPE_NAMES, constant
from apexdp._errors import InvalidInput
from apexdp._services.values import DOMAINS, Key, covered
from apexdp._services.workload import Axis
from apexdp.v1 import data_pb2, schema_pb2, source_pb2
from data_service.engines.in_place import sessions
from data_service.engines.in_place.in_place_table import InPlaceTable
from data_service.engines.sql.dialect import select

_MOST_CAUSE_LENGTH = 500  # characters
# PostgreSQL selects at most 1,664 expressions, and a parallel plan needs two for each count.
_COUNTS_AT_ONCE = 256


def survey(request: data_pb2.LoadTableRequest) -> source_pb2.LoadReport:
    """Return a report of the table's rows, and of the cells that do not fit their columns.

    Every column is read just as a query will read it, so that any error reaches the owner first.
    """
    try:
        with sessions.connected(request.source) as session:
            return _report(InPlaceTable(session, request), request)
    except sessions.EngineFault as error:
        cause = " ".join(str(error).split())[:_MOST_CAUSE_LENGTH]
        raise InvalidInput(
            f"Cannot read the table. Check url, table and password_env under [source]. {cause}"
        ) from None
    except TimeoutError:
        raise InvalidInput(
            f"Reading the table was cancelled, or took over {MAX_LOAD_SECONDS / 3600:g} hours. "
            "Check that the database answers, or name a smaller table under [source]."
        ) from None


def _report(table: InPlaceTable, request: data_pb2.LoadTableRequest) -> source_pb2.LoadReport:
    deadline = time.monotonic() + MAX_LOAD_SECONDS
    everyone, *unreadable = _counts(table, deadline)
    axes = [_expected(column) for column in request.columns]
    scans = table.scan([[axis] for axis in axes], [None], deadline)
    rows = int(scans[0][1].sum())
    report = source_pb2.LoadReport(rows=rows)
    if request.HasField("person"):
        report.dropped = max(everyone - rows, 0)
    for axis, ((slots,), (totals,)), failed in zip(axes, scans, unreadable, strict=False):
        outside = int(totals[slots % 2 == 1].sum()) if axis.edges else 0
        report.columns.add(name=axis.column, unreadable=failed, outside=outside)
    report.notes.append("The rows stay in the database, and each query reads them there.")
    return report


def _counts(table: InPlaceTable, deadline: float) -> Iterator[int]:
    """Yield the number of rows, and then the number of unreadable cells in each column."""
    sql = table.session.sql
    counts = [
        sql("COUNT(*)"),
        *(sql("COUNT(a) - COUNT(b)", a=each.present, b=each.key) for each in table.readings),
    ]
    for start in range(0, len(counts), _COUNTS_AT_ONCE):
        stage = {
            f"c{at}": count for at, count in enumerate(counts[start : start + _COUNTS_AT_ONCE])
        }
        (row,) = table.session.rows(sql.text(select(stage, table.source.copy())), deadline)
        yield from row


def _expected(column: schema_pb2.Column) -> Axis:
    """Return an axis whose odd slots hold what is outside the bounds or the listed values."""
    domain, kind = DOMAINS[column.type], TYPE_NAMES[column.type]
    spans: list[tuple[Key, Key]] = [(value, value) for value in column.values]
    if column.HasField("min"):
        spans = [(_key(column.min, kind), _key(column.max, kind))]
    edges = covered([domain.span(low, domain.after(high)) for low, high in spans], 1).edges
    return Axis(column.name, domain.edge_field if edges else None, edges)


def _key(bound: schema_pb2.Value, kind: str) -> Key:
    value = constant(bound)
    if isinstance(value, datetime):
        return (value - datetime(1970, 1, 1)) // timedelta(microseconds=1)
    if isinstance(value, date):
        return (value - date(1970, 1, 1)).days
    return float(value) if kind == "number" else int(value)
