"""Checks the `rows` and `intervals` of an answer against DuckDB.

They differ from SQL's in two ways. A group whose key is outside the schema is only in a note, and a
declared group is listed even if it is empty.
"""

import math
from datetime import date, datetime
from decimal import Decimal

from gateway.dataset_files import reader
from tests.analyzer_service.language.analyses import random_analysis
from tests.analyzer_service.language.predicates import in_duckdb
from tests.analyzer_service.language.test_functions import key_of
from tests.analyzer_service.language.worlds import literal
from tests.inline import Inline, client_answer

SURE = "CONFIDENCE 0.999999999"
EXACTLY = f"SPEND 1e12 {SURE}"
_CLOSE = 2e-3  # a deviation is the root of a variance, whose sums are rounded
_ROUNDING = 1e-5  # a sum's interval is about its rounded values
_EPOCH = datetime(1970, 1, 1)


class Oracle:
    """A world's queries and their true answers. It also answers them itself, in this process."""

    def __init__(self, world):
        self.world, self.database = world, world.database
        self.analyzer = Inline(world.path.parent / "ledger")
        names = [each.name.strip('"') for each in world.own]
        cells = [dict(zip(names, map(key_of, row), strict=True)) for row in world.rows]
        dataset = reader.read(world.path).dataset
        self.analyzer.publish(dataset, [(row, 1) for row in cells], epsilon="1e17")

    def close(self):
        self.analyzer.ledger.close()

    def ask(self, text):
        reply = self.analyzer.ask(text)
        assert reply.HasField("answer"), reply
        return client_answer(reply.answer)

    def analysis(self, seed, **options):
        return random_analysis(self.world, seed, self._declared_keys, **options)

    def _declared_keys(self, key, rows):
        """Which values a computed key declares is our choice. `check` requires enough of them."""
        answer = self.ask(f"SELECT {key} AS k, COUNT(*) FROM {rows} GROUP BY 1 ERROR 1e9")
        if key.startswith("HISTOGRAM"):  # `bins` also has the ranges that no row can be in
            return [each.keys["k"] for each in answer.bins]
        return [value for value, _ in answer.rows if value is not None]

    def check(self, analysis, answer):
        """Require an answer at a very large spend to have SQL's rows, in their order."""
        self._check_keys(analysis)
        found, truth = self._results(analysis, answer, analysis.result.text)
        if not analysis.result.ordered:
            found.sort(key=lambda pair: repr(_identity(analysis, pair[0])))
            truth.sort(key=lambda row: repr(_identity(analysis, row)))
        assert [_identity(analysis, x) for x, _ in found] == [_identity(analysis, x) for x in truth]
        for (row, intervals), true_row in zip(found, truth, strict=True):
            for at, (value, true) in enumerate(zip(row, true_row, strict=True)):
                assert _is_close(value, true), (answer.columns[at], row, true_row)
            _check_intervals(intervals, true_row)

    def check_intervals(self, analysis, answer):
        """Require a noisy answer's intervals to hold the truth. Return how many there are."""
        found, truth = self._results(analysis, answer, analysis.result.unfiltered)
        truth = {_identity(analysis, row): row for row in truth}
        pairs = [(intervals, truth.get(_identity(analysis, row))) for row, intervals in found]
        assert not analysis.result.lists_empty or all(true for _, true in pairs)
        return sum(_check_intervals(intervals, true) for intervals, true in pairs if true)

    def _check_keys(self, analysis):
        """A row whose columns are within the schema must have a declared key."""
        for key in analysis.keys:
            read = [x for x in self.world.own if x.name in key.text and x.declared]
            if key.text.startswith("HISTOGRAM"):
                continue
            inside = [f"COALESCE({_within_schema(each)}, TRUE)" for each in read]
            lost = " AND ".join([f"NOT ({key.declared.format(f'({key.truth})')})", *inside])
            lost += f" AND ({key.truth}) IS NOT NULL"
            query = f"SELECT COUNT(*) FILTER ({lost}) FROM {analysis.rows}"
            assert self.database.execute(query).fetchone() == (0,), key.text

    def _results(self, analysis, answer, text):
        """The answer's rows with their intervals, and the true rows. Times become seconds."""
        self.database.execute(f"CREATE OR REPLACE TABLE grouped AS {analysis.grouped}")
        if analysis.result.lists_empty and analysis.keys and answer.rows:
            self._add_empty_groups(analysis, answer)
        result = self.database.execute(in_duckdb(text))
        times = [str(column[1]) in ("DATE", "TIMESTAMP") for column in result.description]
        truth = [[*map(_plain, row, times)] for row in result.fetchall()]
        found = [
            (
                [*map(_plain, row, times)],
                [
                    x and [_plain(end, time) for end in x]
                    for x, time in zip(own, times, strict=True)
                ],
            )
            for row, own in zip(answer.rows, answer.intervals, strict=True)
        ]
        return found, truth

    def _add_empty_groups(self, analysis, answer):
        """Give DuckDB the groups that the answer lists and that have no row."""
        listed = in_duckdb(analysis.result.unfiltered).removeprefix("SELECT ")
        names = [_source_of(listed, answer.columns[at]) for at in analysis.result.keys]
        rows = ", ".join(
            f"({', '.join('NULL' if x is None else literal(x) for x in _identity(analysis, row))})"
            for row in answer.rows
        )
        columns = ", ".join(names)
        self.database.execute(f"CREATE OR REPLACE TABLE listed AS SELECT {columns} FROM grouped")
        self.database.execute(f"INSERT INTO listed VALUES {rows}")
        values = ", ".join(f"{x} AS a{at}" for at, x in enumerate(analysis.if_empty))
        self.database.execute(
            f"INSERT INTO grouped BY NAME SELECT *, {values} "
            f"FROM (FROM listed EXCEPT SELECT {columns} FROM grouped)"
        )


def _source_of(listed, alias):
    return listed[: listed.index(f" AS {alias}")].rpartition(" ")[2]


def _within_schema(column):
    if column.kind == "category":
        return f"{column.name} IN ({', '.join(map(literal, column.declared))})"
    return "{} BETWEEN {} AND {}".format(column.name, *map(literal, column.declared))


def _plain(value, is_time):
    if value is not None and is_time:
        moment = datetime.fromisoformat(str(value) if isinstance(value, date) else value)
        return moment - _EPOCH
    return float(value) + 0.0 if type(value) in (int, float, Decimal) else value


def _identity(analysis, row):
    return tuple(row[at] for at in analysis.result.keys)


def _is_close(value, true):
    if isinstance(value, float) and isinstance(true, float):
        return math.isclose(value, true, rel_tol=_CLOSE, abs_tol=_CLOSE)
    if hasattr(value, "seconds") and hasattr(true, "seconds"):
        return abs((value - true).total_seconds()) <= _CLOSE
    return value == true


def _check_intervals(intervals, row):
    pairs = [(x, true) for x, true in zip(intervals, row, strict=True) if x and true is not None]
    for (low, high), true in pairs:
        slack = _ROUNDING * (1 + abs(true)) if isinstance(true, float) else true.resolution
        assert low - slack <= true <= high + slack, (true, (low, high), row)
    return len(pairs)
