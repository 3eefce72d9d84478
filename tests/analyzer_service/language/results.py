"""Random formulas, windows, filters, orders and outer queries over a query's keys and aggregates.

Rows are ordered and ranked only by values that are exact at a large spend, and ties are broken by
the keys. So there is one right answer.
"""

from typing import NamedTuple

from tests.analyzer_service.language.predicates import SIGNS

_FRAMES = [
    "",
    "ROWS 1 PRECEDING",
    "ROWS BETWEEN 1 PRECEDING AND 2 FOLLOWING",
    "ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING",
]


class Item(NamedTuple):
    text: str  # with marks
    kind: str  # key, integer, number, date, timestamp or text


class Result(NamedTuple):
    text: str  # the whole query, with marks. In DuckDB it reads the table `grouped`
    unfiltered: str  # the same without those last filters that change no value
    keys: list[int]  # the places of the columns that tell its rows apart
    ordered: bool
    lists_empty: bool  # no row affects another, so declared groups are listed even if empty


class ResultWriter:
    def __init__(self, writer):
        self.pick, self.draw = writer.pick, writer.draw

    def result(self, keys, values, *, source, prefix):
        """`source` is all from the tables to GROUP BY, and `prefix` is any WITH before SELECT."""
        pick = self.pick
        inner, items = self._select(keys, values, f"⟦{source}¦grouped⟧", "⟦HAVING¦WHERE⟧", "c")
        if pick(True, True, False):
            start = f"⟦{prefix}¦⟧"
            return inner._replace(text=start + inner.text, unfiltered=start + inner.unfiltered)
        if pick(True, False):
            start, source = f"⟦{prefix}¦⟧", f"({inner.text}) AS counted"
        else:
            before = prefix.strip() + ", " if prefix else "WITH "
            start, source = f"⟦{before}¦WITH ⟧counted AS ({inner.text}) ", "counted"
        keys = [each for each in items if each.kind == "key"]
        values = [each for each in items if each.kind != "key"]
        word = "WHERE"
        if pick(True, False):
            source += f" WHERE {self._condition(values)}" * pick(True, False)
            keys = self.draw.sample(keys, min(len(keys), pick(0, 1)))
            source += "".join(f" GROUP BY {key.text}" for key in keys)
            values, word = [self._summary(values) for _ in range(2)], "HAVING"
        outer, _ = self._select(keys, values, source, word, "d")
        return outer._replace(
            text=start + outer.text, unfiltered=start + outer.unfiltered, lists_empty=False
        )

    def _select(self, keys, values, source, filter_word, letter):
        """One SELECT, and its columns under their aliases."""
        pick = self.pick
        windows = [self._window(keys, values) for _ in range(pick(0, 0, 0, 1, 2))]
        formulas = [self._formula(values) for _ in range(pick(0, 0, 1, 2))]
        items = [*keys, *values, *formulas, *windows]
        self.draw.shuffle(items)
        named = [Item(f"{letter}{at}", each.kind) for at, each in enumerate(items)]
        listed = ", ".join(f"{x.text} AS {y.text}" for x, y in zip(items, named, strict=True))
        text = unfiltered = f"SELECT {listed} FROM {source}"
        if pick(True, False, False):
            text += f" {filter_word} {self._condition(values)}"
            unfiltered = text if windows else unfiltered
        if windows and pick(True, False, False):
            text += f" QUALIFY {self._condition(windows)}"
        places = [at for at, each in enumerate(items) if each.kind == "key"]
        ordered, cut = pick(True, False), ""
        if ordered:
            at = self.draw.randrange(len(items))
            first = self._exact(pick(items[at], named[at])) if items[at].kind != "key" else at + 1
            by = [first, *(pick(at + 1, named[at].text, items[at].text) for at in places)]
            cut = pick("", "", " LIMIT 1", " LIMIT 4", " LIMIT 3 OFFSET 2", " OFFSET 1")
            text += f" ORDER BY {', '.join(map(self._directed, by))}{cut}"
        return Result(text, unfiltered, places, ordered, not windows and not cut), named

    def _directed(self, key):
        return f"{key}{self.pick('', '', ' DESC', ' DESC', ' NULLS FIRST', ' DESC NULLS FIRST')}"

    def _exact(self, item):
        """Rounding errors do not change this, because no likely value is on its edges."""
        if item.kind == "timestamp":
            return f"DATE_TRUNC('minute', {item.text} + INTERVAL '0.123 seconds')"
        return f"FLOOR({item.text} * 3 + 0.0137731)" if item.kind == "number" else item.text

    def _number(self, values):
        item = self.pick(*values)
        if item.kind in ("date", "timestamp"):
            return Item(f"DAY({self._exact(item)})", "integer")
        return Item(f"LENGTH({item.text})", "integer") if item.kind == "text" else item

    def _condition(self, values):
        pick, (text, kind) = self.pick, self._number(values)
        if kind == "integer":
            test = f"{text} {pick(*SIGNS)} {pick(0, 1, 2, 5)}"
        else:
            test = f"{text} {pick('<', '>', '>', '>=')} {pick('0.0137731', '-0.731377', '1.37731')}"
        return pick(
            *[lambda: test] * 4,
            lambda: f"{text} IS {pick('', 'NOT ')}NULL",
            lambda: f"{text} BETWEEN 0.0137731 AND 7.31377",
            lambda: f"(NOT {test} {pick('AND', 'OR')} {self._condition(values)})",
        )()

    def _formula(self, values):
        pick, a, b = self.pick, self._number(values), self._number(values)
        both = "integer" if a.kind == b.kind == "integer" else "number"
        divisor = f"«{b.text}»" if b.kind == "integer" else f"(1 + ABS({b.text}))"
        return pick(
            Item(f"({a.text} {pick('+', '-', '*')} {b.text})", both),
            Item(f"(100.0 * {a.text} / {divisor})", "number"),
            Item(f"ROUND({a.text} / 7 + 0.000137731, 1)", "number"),
            Item(f"{pick('LEAST', 'GREATEST', 'COALESCE')}({a.text}, {b.text}, 2)", both),
            Item(f"{pick('SQRT', 'LN')}(1 + ABS({a.text}))", "number"),
            Item(f"(-{a.text})", a.kind),
            Item(f"CASE WHEN {self._condition(values)} THEN {a.text} ELSE {b.text} END", both),
            Item(f"CASE WHEN {self._condition(values)} THEN 'high' ELSE 'low' END", "text"),
        )

    def _summary(self, values):
        """An aggregate of an outer query."""
        pick, (text, kind) = self.pick, self._number(values)
        return pick(
            Item(pick("COUNT(*)", f"COUNT({text})"), "integer"),
            Item(f"COUNT(*) FILTER (WHERE {self._condition(values)})", "integer"),
            Item(f"COUNT(DISTINCT {self._exact(Item(text, kind))})", "integer"),
            *[Item(f"{pick('SUM', 'MIN', 'MAX')}({text})", kind)] * 2,
            Item(f"{pick('AVG', 'MEDIAN', 'STDDEV', 'VAR_POP')}({text} * 1e0)", "number"),
        )

    def _window(self, keys, values):
        pick, (text, kind) = self.pick, self._number(values)
        part = f"PARTITION BY {pick(*keys).text}" if keys and pick(True, False) else ""
        rank = self._directed(self._exact(pick(*values)))
        by_keys = [self._directed(each.text) for each in keys]
        order = ", ".join(by_keys if keys and pick(True, False) else [rank, *by_keys])
        tied, total = f"OVER ({part} ORDER BY {rank})", f"OVER ({part} ORDER BY {order}"
        whole = f"«SUM({text}) OVER ({part})»" if kind == "integer" else f"COUNT(*) OVER ({part})"
        return pick(
            *[Item(f"(100.0 * {text} / {whole})", "number")] * 2,
            Item(f"{pick('RANK', 'DENSE_RANK')}() {tied}", "integer"),
            Item(f"{pick('PERCENT_RANK', 'CUME_DIST')}() {tied}", "number"),
            Item(f"{pick('ROW_NUMBER()', 'NTILE(3)', f'COUNT({text})')} {total})", "integer"),
            Item(f"{pick('LAG', 'LEAD')}({text}{pick('', ', 2', ', 1, 0')}) {total})", kind),
            Item(f"{pick('SUM', 'MIN', 'MAX')}({text}) {total} {pick(*_FRAMES)})", kind),
            Item(f"{pick('FIRST', 'LAST')}_VALUE({text}) {total} {pick(*_FRAMES)})", kind),
            Item(f"AVG({text}) {pick(tied, f'{total} {pick(*_FRAMES)})')}", "number"),
        )
