"""Random aggregates, each as a query writes it and as DuckDB must compute it.

An aggregate sees each column clamped to its declared bounds, except inside a condition. A sum of no
values is 0.
"""

from typing import NamedTuple

from apexdp._services.expressions import NUMBERS, TIMES
from tests.analyzer_service.language.forms import FORMS
from tests.analyzer_service.language.predicates import SIGNS, Writer, in_apex, in_duckdb
from tests.analyzer_service.language.worlds import literal

# Arguments whose bounds follow from the schema, by whether their values are whole.
_BOUNDED = {
    True: [
        "{integer} {plus} {integer?}",
        "{integer} * {integer?}",
        "ABS({integer}) // 2 + {integer} % 3",
        "FLOOR({number})",
        "{extreme}({integer}, {integer?})",
        "COALESCE({integer}, {integer?})",
        "CASE WHEN {boolean} THEN {integer} ELSE {integer?} END",
        "CASE WHEN {boolean} THEN {integer} END",
        "EXTRACT(dow FROM {timestamp})",
        "DAY({date})",
        "{boolean}::INTEGER",
    ],
    False: [
        "{number} * (1 - {number})",
        "{number} {plus} {integer}",
        "{integer} / 3",
        "{number} / (1 + ABS({number}))",
        "SQRT(ABS({number}))",
        "POWER({number}, 2)",
        "{extreme}({number}, {number?})",
        "IF({boolean}, {number}, {integer?})",
    ],
}
_ALSO_TESTS = ("CASE {integer}", "NULLIF({")  # these forms test a value that is no condition

_SPREADS = ["VARIANCE", "VAR_SAMP", "VAR_POP", "STDDEV", "STDDEV_SAMP", "STDDEV_POP"]
_ONLY_BY_SPEND = ["CORR", "REGR_SLOPE", "REGR_INTERCEPT"]


class Aggregate(NamedTuple):
    text: str
    truth: str  # in DuckDB
    kind: str = "integer"  # an integer or a time is exact at a large spend, and a number is close
    if_empty: str = "NULL"
    averaged: bool = False  # an ERROR for it needs MIN COUNT


class Argument(NamedTuple):
    text: str  # with marks, which also clamp it for DuckDB
    kind: str
    column: object = None  # if it is only that


def not_nan(text):
    """A number that is NULL in DuckDB, as it is here, where arithmetic on infinities fails."""
    return f"⟦¦NULLIF⟧({text}⟦¦, 'NaN'::DOUBLE⟧)"


class InfiniteWriter(Writer):
    """A writer for a world with infinities."""

    def _guarded(self, text):
        numbers = (each.name for each in self.world.columns if each.kind == "number")
        return not_nan(text) if any(name in text for name in numbers) else text

    def _number(self, depth):
        return self._guarded(super()._number(depth)) if depth else super()._number(0)

    def _sums(self):
        quotient = self._guarded(f"{self._number(0)} / «{self._number(0)}»")
        term = self.pick(quotient, self._number(1), self._number(2))
        return f"{term} {self.pick(*SIGNS)} {self.pick(self._number(1), '0', '1', '0.3')}"


class _ClampingWriter(InfiniteWriter):
    """Writes values whose columns are clamped in DuckDB, other than those in a condition."""

    def __init__(self, plain):
        self.world, self.draw, self.plain = plain.world, plain.draw, plain

    def value(self, kind, depth=2):
        if kind == "boolean":
            return self.plain.value(kind, 1)
        if depth:
            forms = [x for x in FORMS[kind] if not x.startswith(_ALSO_TESTS)]
            return self.filled(self.pick(*forms), depth)
        if kind in (*NUMBERS, *TIMES):
            return _marked(self.column([kind]))
        return super().value(kind, 0)


def _clamped(column, name):
    low, high = map(literal, column.declared)
    return f"IF({name} < {low}, {low}, IF({name} > {high}, {high}, {name}))"


def _marked(column):
    return f"⟦{column.name}¦{_clamped(column, column.name)}⟧"


class AggregateWriter:
    """Writes the aggregates of one query. They share a few arguments, and so share their cells."""

    def __init__(self, writer, *, by_error):
        self.writer, self.pick, self.by_error = writer, writer.pick, by_error
        self.arguments = [self._argument() for _ in range(2)]
        self.filters = [None] * 4 + [writer.predicate(1), writer.predicate(0)]

    def _argument(self):
        pick, clamping = self.pick, _ClampingWriter(self.writer)
        shape, kind = pick("column", "column", "bounded", "bounded", "any"), pick(*NUMBERS)
        if shape == "column":
            column = self.writer.column([kind])
            return Argument(_marked(column), kind, column)
        if shape == "bounded":
            return Argument(clamping.filled(pick(*_BOUNDED[kind == "integer"])), kind)
        return Argument(f"LEAST(GREATEST({clamping.value(kind, pick(1, 2))}, -4), 9)", kind)

    def _condition(self):
        """An aggregate's argument must read a column."""
        while '"' not in (text := self.writer.predicate(1)):
            pass
        return text

    def aggregate(self):
        kinds = [self._count] * 2 + [self._sum] * 2 + [self._spread, self._pair, self._rank]
        only = self.pick(*self.filters)
        found = self.pick(*kinds)()
        only = f" FILTER (WHERE {only})" if only else ""
        return found._replace(
            text=in_apex(found.text + only), truth=in_duckdb(found.truth.replace("¿", only))
        )

    # In the text for DuckDB, ¿ stands for the FILTER.

    def _count(self):
        writer, pick = self.writer, self.pick
        value = pick(writer.column().name, writer.value(pick(*FORMS), 1))
        shared = pick(*self.arguments)
        value = shared.column.name if shared.column and pick(True, False) else value
        text = pick(
            *["COUNT(*)"] * 3,
            *[f"COUNT({value})", f"COUNT(DISTINCT {value})"] * 2,
            f"COUNT_IF({writer.predicate(1)})",
            f"SUM(CASE WHEN {self._condition()} THEN 1 ELSE 0 END)",
            f"REGR_COUNT({writer.column(NUMBERS).name}, {writer.column(NUMBERS).name})",
        )
        return Aggregate(text, f"COALESCE({text}¿, 0)::BIGINT", if_empty="0")

    def _sum(self):
        function, (text, kind, column) = self.pick("SUM", "AVG"), self.pick(*self.arguments)
        distinct = self.pick("", "", "", "DISTINCT ")
        truth = f"{function}({distinct}{text})¿"
        if distinct and column and not column.looked_up:  # its values are compared unclamped
            values = f"LIST(DISTINCT {column.name})¿"
            truth = f"LIST_{function}(LIST_TRANSFORM({values}, lambda v: {_clamped(column, 'v')}))"
        elif not distinct and self.pick(*[False] * 5, True):
            text, kind = self._condition(), "integer"
            truth = f"{function}(({text})::INTEGER)¿"
        text = f"{function}({distinct}{text})"
        if function == "AVG":
            return Aggregate(text, f"{truth}::DOUBLE", "number", averaged=True)
        cast = "BIGINT" if kind == "integer" else "DOUBLE"
        return Aggregate(text, f"COALESCE({truth}, 0)::{cast}", kind, if_empty="0")

    def _spread(self):
        text = f"{self.pick(*_SPREADS)}({self.pick(*self.arguments).text})"
        return Aggregate(text, f"{text}¿", "number", averaged=True)

    def _pair(self):
        function = self.pick("COVAR_POP", "COVAR_SAMP", *_ONLY_BY_SPEND * (not self.by_error))
        y, x = (each.text for each in self.writer.draw.sample([*self.arguments] * 2, 2))
        truth = f"{function}({y}, {x})¿"
        # DuckDB gives NaN or a rounding error where a value never varies.
        for divisor in {"CORR": [x, y], "REGR_SLOPE": [x], "REGR_INTERCEPT": [x]}.get(function, []):
            varies = f"COVAR_POP({divisor}, {divisor} + 0 * {x} + 0 * {y})¿ > 1e-20"
            truth = f"IF({varies}, {truth}, NULL)"
        return Aggregate(f"{function}({y}, {x})", truth, "number", averaged=True)

    def _rank(self):
        pick, time = self.pick, self.writer.column(TIMES)
        text, kind, _ = pick(*self.arguments * 2, Argument(_marked(time), time.kind))
        share = pick("0", "0.1", "0.25", "0.5", "0.9", "1")
        if pick(True, False):
            written, truth = pick(
                (f"MIN({text})",) * 2,
                (f"MAX({text})",) * 2,
                (f"QUANTILE_DISC({text}, {share})",) * 2,
                (
                    f"PERCENTILE_DISC({share}) WITHIN GROUP (ORDER BY {text})",
                    f"QUANTILE_DISC({text}, {share})",
                ),
            )
            return Aggregate(written, f"{truth}¿" + "::DOUBLE" * (kind == "number"), kind)
        written, share = pick(
            (f"MEDIAN({text})", "0.5"),
            (f"QUANTILE_CONT({text}, {share})", share),
            (f"PERCENTILE_CONT({share}) WITHIN GROUP (ORDER BY {text})", share),
        )
        cast, kind = ("TIMESTAMP", "timestamp") if kind in TIMES else ("DOUBLE", "number")
        return Aggregate(written, f"QUANTILE_CONT(({text})::{cast}, {share})¿", kind)
