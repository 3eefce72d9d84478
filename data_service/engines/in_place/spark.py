"""Sessions on Spark, through Spark Connect. Each query has its own, so that it sees new files."""

import atexit
import logging
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import grpc
from sqlglot import exp

from data_service.engines.in_place.cells import BLANKS, MOST_TEXT_BYTES, NO_BREAK_SPACES
from data_service.engines.in_place.sessions import CONNECT_SECONDS, GRACE_SECONDS, EngineFault
from data_service.engines.sql.dialect import Dialect
from data_service.engines.sql.search import SearchTemplates, search_stages
from data_service.engines.table import seconds_left

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # about pandas, unused here
    from pyspark.errors import PySparkException
    from pyspark.logger import PySparkLogger
    from pyspark.sql.connect.client import DefaultChannelBuilder
    from pyspark.sql.connect.client.retries import DefaultPolicy
    from pyspark.sql.connect.session import SparkSession

# These loggers are silenced because they print error messages, which can quote a cell.
for _name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
    PySparkLogger.getLogger(_name).setLevel(logging.CRITICAL + 1)

_DESCRIBE_SECONDS = 60  # Spark's catalog can be slow on first use
# Each session sets these, since a cluster's own values could change or break the statements.
_SETTINGS = {
    "spark.sql.analyzer.singlePassResolver.enabled": "false",
    "spark.sql.legacy.decimal.retainFractionDigitsOnTruncate": "false",
    "spark.sql.legacy.integerGroupingId": "false",
    "spark.sql.parser.quotedRegexColumnNames": "false",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.timestampType": "TIMESTAMP_LTZ",
    "spark.sql.variable.substitute": "false",
}
_FAMILIES = {
    **dict.fromkeys(("byte", "short", "integer", "long"), "whole"),
    **dict.fromkeys(("date", "timestamp", "timestamp_ntz"), "moment"),
    **{name: name for name in ("decimal", "double", "boolean", "binary")},
    "float": "single",
}


def _constant(text: str) -> str:
    """Return SQL for a text constant, in hexadecimal.

    That avoids escape sequences, whose meaning depends on sqlglot's version and Spark's settings.
    """
    return f"CAST(UNHEX('{text.encode().hex()}') AS STRING)"


_TRIMMED = _constant(BLANKS + "\0")
_COMPOSABLE = _constant("[^\x01-\u02ff]")  # NFC never changes a text that is all below U+0300
_TEMPLATES = {
    "real decimal": "x",
    "nearest double": "CAST(x AS DOUBLE)",
    # Java 17 prints some large floats with more digits than needed, such as 1e11 as 9.9999998E10.
    "shortest spelling": """
        CAST(CASE
            WHEN x IS NULL OR ABS(x) < 10000000 THEN CAST(x AS STRING)
            WHEN CAST(FORMAT_STRING('%.5e', x) AS FLOAT) = x THEN FORMAT_STRING('%.5e', x)
            WHEN CAST(FORMAT_STRING('%.6e', x) AS FLOAT) = x THEN FORMAT_STRING('%.6e', x)
            WHEN CAST(FORMAT_STRING('%.7e', x) AS FLOAT) = x THEN FORMAT_STRING('%.7e', x)
            ELSE CAST(x AS STRING)
        END AS DOUBLE)""",
    "days": "UNIX_DATE(CAST(x AS DATE))",
    "microseconds": "UNIX_MICROS(CAST(x AS TIMESTAMP))",
    # Casting through bytes removes the column's collation.
    "text": "MAKE_VALID_UTF8(CAST(CAST(CAST(x AS STRING) AS BINARY) AS STRING))",
    "tidied": f"""
        CASE WHEN OCTET_LENGTH(x) <= {MOST_TEXT_BYTES} THEN
            NULLIF(BTRIM(TRANSLATE(x, {_constant(NO_BREAK_SPACES)}, '  '), {_TRIMMED}), '')
        END""",
    "composable": f"CASE WHEN x RLIKE {_COMPOSABLE} THEN x END",
}
_SEARCH_TEMPLATES = SearchTemplates(
    "CAST(SPLIT(x, ',') AS ARRAY<{}>)", "TRY_ELEMENT_AT(x, n)", "HEX(x)"
)


class _Deadline(grpc.UnaryUnaryClientInterceptor, grpc.UnaryStreamClientInterceptor):
    """Adds a timeout to each gRPC call, which Spark's client does not do itself."""

    def __init__(self, opened_by: float) -> None:
        self.opened_by = opened_by
        self.allow(CONNECT_SECONDS, opened_by)

    def allow(self, seconds: float, latest: float = math.inf) -> None:
        """Let the following calls run for `seconds` in all, but not past the time `latest`."""
        self.at = min(time.monotonic() + seconds, latest)

    def intercept_unary_unary(
        self, continuation: Callable[..., Any], client_call_details: Any, request: Any
    ) -> Any:
        left = max(self.at - time.monotonic(), 0.001)
        return continuation(client_call_details._replace(timeout=left), request)

    intercept_unary_stream = intercept_unary_unary


class _Session:
    """The `Session` for Spark."""

    sql = Dialect(
        "spark",
        partial(search_stages, _SEARCH_TEMPLATES),
        "CAST(CONV(LEFT(SHA2(x, 256), 8), 16, 10) AS BIGINT)",
    )
    templates = _TEMPLATES
    composes = False

    def __init__(self, spark: SparkSession, deadline: _Deadline) -> None:
        self._spark = spark
        self._deadline = deadline
        self._types: dict[str, str] = {}

    def names(self, table: exp.Table) -> list[str]:
        self._deadline.allow(_DESCRIBE_SECONDS, self._deadline.opened_by)
        fields = self._spark.table(self.sql.text(table.copy())).schema.fields
        self._types = {field.name: field.dataType.typeName() for field in fields}
        return list(self._types)

    def families(self, table: exp.Table, names: Sequence[str]) -> list[str]:
        return [_FAMILIES.get(self._types[name], "other") for name in names]

    def rows(self, statement: str, deadline: float) -> Iterator[Sequence[Any]]:
        self._deadline.allow(seconds_left(deadline))
        try:
            yield from self._spark.sql(statement).toLocalIterator()
        except PySparkException:
            if time.monotonic() >= deadline:
                raise TimeoutError from None
            raise


@contextmanager
def connected(url: str, password: str | None, opened_by: float) -> Iterator[_Session]:
    """Open a session. Errors from Spark become `EngineFault`.

    Connecting and reading the table's definition must be done by the time `opened_by`.
    """
    deadline = _Deadline(opened_by)
    try:
        builder = DefaultChannelBuilder(url, [("grpc.enable_http_proxy", 0)])
    except ValueError as error:
        raise EngineFault(str(error)) from None
    builder.add_interceptor(deadline)
    if password is not None:
        builder.set(builder.PARAM_TOKEN, password)
    spark = SparkSession(builder)
    atexit.unregister(spark.client._on_exit)  # or else each query's client would never be freed
    # By default it retries for 10 minutes, and sleeps between tries for as long as a server says.
    retries = DefaultPolicy(max_retries=2, recognize_server_retry_delay=False)
    spark.client.set_retry_policies([retries])
    try:
        for setting, value in _SETTINGS.items():
            spark.conf.set(setting, value)
        yield _Session(spark, deadline)
    except (PySparkException, grpc.RpcError) as error:
        raise EngineFault(str(error).partition("JVM stacktrace")[0]) from None
    finally:
        deadline.allow(CONNECT_SECONDS)
        closer = threading.Thread(target=_close, args=[spark])
        closer.start()
        closer.join(GRACE_SECONDS)


def _close(spark: SparkSession) -> None:
    """End the session, and any statement that it is still running.

    `spark.stop` is not used because it holds a lock that all sessions share, so one stalled session
    would block the others.
    """
    with suppress(PySparkException, grpc.RpcError):
        spark.client.release_session()
    spark.client.close()
