"""Random queries on the tables of `noisy_tables`. Their first column tells their rows apart."""

import re

from tests.analyzer_service.outputs.noisy_tables import GROUPS

# In a form, each {letter} is another expression: Number, Condition, Text or Date.
FORMS = {
    "N": """({N} + {N}); ({N} - {N}); ({N} * {N}); ({N} / nonzero({N})); ({N} * 0.5); ({N} + 3);
        (-{N}); ({N} % 4); ({N} % nonzero({N})); ({N} / NULLIF({N}, 0)); ABS({N}); ROUND({N});
        ROUND({N} / 8, 1); FLOOR({N} / 4); CEIL({N}); TRUNC({N}); SIGN({N}); SQRT(unsigned({N}));
        CBRT({N}); LN(positive({N})); LOG10(positive({N})); EXP(LEAST({N}, 9)); POWER({N}, 2);
        POWER({N}, 3); POWER(unsigned({N}), 0.5); POWER(2, GREATEST(LEAST({N}, 5), -5));
        POWER(ABS({N}) + 0.5, SIGN({N})); LEAST({N}, {N}); GREATEST({N}, {N}, 2);
        COALESCE({N}, {N}); COALESCE({N}, 0); NULLIF({N}, {N}); CAST({N} AS DOUBLE);
        CAST(CAST({N} AS DOUBLE) AS BIGINT); CAST({C} AS INTEGER); CASE WHEN {C} THEN {N} END;
        CASE WHEN {C} THEN {N} WHEN {C} THEN 7 ELSE {N} END; ({D} - {D}); LENGTH({T});
        EXTRACT(month FROM {D}); EXTRACT(day FROM {D}); EXTRACT(dow FROM {D}); YEAR({D})""",
    "C": """({N} > {N}); ({N} <= 5); ({N} >= 3); ({N} = {N}); ({N} <> 2); ({N} BETWEEN 2 AND 8);
        ({N} IN (1, 2, 20)); ({N} IS NULL); ({N} IS DISTINCT FROM {N}); ({C} AND {C});
        ({C} OR {C}); (NOT {C}); ({C} IS TRUE); ({T} = 'a'); ({T} < {T}); ({T} LIKE '%b');
        ({D} < {D}); ({D} >= DATE '2020-01-20'); CAST({N} AS BOOLEAN)""",
    "T": """UPPER({T}); ({T} || '!'); COALESCE({T}, 'none'); CASE WHEN {C} THEN 'a' ELSE {T} END;
        NULLIF({T}, 'a'); GREATEST({T}, {T})""",
    "D": """({D} + 3); CAST(DATE_TRUNC('month', {D}) AS DATE); COALESCE({D}, {D});
        LEAST({D}, {D}); CAST({D} + INTERVAL '1 month' AS DATE);
        CASE WHEN {C} THEN {D} ELSE {D} END""",
}
INNER = {"N": ["SUM(n)", "SUM(n)", "SUM(s)", "AVG(m)", "k"], "T": ["g"], "D": ["day", "MAX(w)"]}
OUTER = {"N": ["a", "a", "b", "c", "k"], "T": ["g", "label"], "D": ["day", "latest"]}

SUMMARIES = """COUNT(*); COUNT({N}); SUM({N}); SUM({N}); AVG({N}); MIN({N}); MAX({N}); MIN({T});
    MAX({T}); MAX({D}); SUM({N}) FILTER (WHERE {C}); COUNT(*) FILTER (WHERE {C})"""
GROUP_SUMMARIES = """COUNT(DISTINCT {N}); COUNT(DISTINCT {T}); SUM(DISTINCT {N}); AVG(DISTINCT {N});
    MEDIAN({N} * 1e0); QUANTILE_CONT({N} * 1e0, 0.25); QUANTILE_DISC({N}, 0.75); QUANTILE({D}, 0.5);
    VARIANCE({N}); VAR_POP({N}); STDDEV({N}); STDDEV_POP({N}) FILTER (WHERE {C})"""
FRAMES = """UNBOUNDED PRECEDING AND CURRENT ROW; 1 PRECEDING AND 1 FOLLOWING;
    2 PRECEDING AND CURRENT ROW; 3 PRECEDING AND 2 PRECEDING; 2 FOLLOWING AND 4 FOLLOWING;
    CURRENT ROW AND UNBOUNDED FOLLOWING; UNBOUNDED PRECEDING AND 1 PRECEDING;
    1 FOLLOWING AND UNBOUNDED FOLLOWING; UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING"""


def listed(forms):
    return forms.split(";")


class Writer:
    def __init__(self, random):
        self.random, self.leaves = random, INNER

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))].strip()

    def filled(self, form, depth=1):
        return re.sub(r"\{(\w)\}", lambda found: self.value(found[1], depth), form)

    def value(self, kind, depth):
        if kind in self.leaves and (depth <= 0 or self.random.random() < 0.4):
            return self.pick(*self.leaves[kind])
        return self.filled(self.pick(*listed(FORMS[kind])), depth - 1)

    def ordering(self):
        key = self.filled(self.pick("{N}", "{N}", "{T}", "{D}", "day"), 0)
        return f"{key} {self.pick('', 'DESC', 'NULLS FIRST', 'DESC NULLS FIRST')}"

    def window(self):
        part = self.filled(
            self.pick("", "", "", "PARTITION BY g", "PARTITION BY g", "PARTITION BY {C}")
        )
        tied, frame = f"{part} ORDER BY {self.ordering()}", self.pick(*listed(FRAMES))
        strict = self.pick(f"{tied}, k", f"{part} ORDER BY k DESC")
        summary, value = self.pick(*listed(SUMMARIES)), self.filled(self.pick("{N}", "{T}", "{D}"))
        number, distance = self.filled("{N}"), self.pick("k % 5", "k % 5 DESC", "NULLIF(k % 5, 2)")
        return self.filled(
            self.pick(
                f"{summary} OVER ({self.pick(part, tied)})",
                f"{summary} OVER ({strict} ROWS BETWEEN {frame})",
                f"{summary} OVER ({part} ORDER BY {distance} RANGE BETWEEN {frame})",
                f"{self.pick(*listed(GROUP_SUMMARIES))} OVER ({part})",
                f"{self.pick('RANK', 'DENSE_RANK', 'PERCENT_RANK', 'CUME_DIST')}() OVER ({tied})",
                f"{self.pick('ROW_NUMBER()', 'NTILE(3)')} OVER ({strict})",
                f"{self.pick('LAG', 'LEAD')}({value}{self.pick('', ', 2', ', 0')}) OVER ({strict})",
                f"LAG({number} * 1e0, 1, {{N}}) OVER ({strict})",
                f"{self.pick('FIRST', 'LAST')}_VALUE({value}) OVER ({strict} ROWS BETWEEN {frame})",
                f"100 * {number} / nonzero(SUM({number}) OVER ({self.pick(part, tied)}))",
                f"SUM({number}) OVER ({tied}) / nonzero(SUM({number}) OVER ({part}))",
            )
        )

    def tail(self):
        limit = self.pick("", "", "", "LIMIT 4", "LIMIT 3 OFFSET 2", "OFFSET 1")
        return f"ORDER BY {self.ordering()}, k {limit}"

    def having(self):
        return self.filled(self.pick("", "", "HAVING {C}"))

    def formulas(self):
        """Its LIMIT drops the empty groups, which DuckDB does not have."""
        items = ", ".join(self.value(kind, 3) for kind in "NNNNCTD")
        return f"SELECT k, {items} {GROUPS} {self.having()} ORDER BY {self.ordering()}, k LIMIT 99"

    def windows(self):
        items = ", ".join(self.window() for _ in range(4))
        qualify = self.pick("", "", "", f"QUALIFY RANK() OVER (ORDER BY {self.ordering()}) <= 4")
        return f"SELECT k, {items} {GROUPS} {self.having()} {qualify} {self.tail()}"

    def outer(self):
        label = self.filled("CASE WHEN {C} THEN 'a' ELSE 'z' END")
        inner = (
            f"SELECT k, g, day, SUM(n) AS a, {self.value('N', 1)} AS b, AVG(m) AS c, "
            f"MAX(w) AS latest, {label} AS label {GROUPS} {self.having()} {self.tail()}"
        )
        self.leaves = OUTER
        source = self.filled(f"FROM ({inner}) AS r {self.pick('', '', 'WHERE {C}')}")
        items = self.filled(
            ", ".join(self.pick(*listed(f"{SUMMARIES}; {GROUP_SUMMARIES}")) for _ in range(5))
        )
        key = self.filled(self.pick("g", "g", "day", "label", "{C}", "FLOOR(a / 10)"))
        grouped = f"SELECT {key} AS x, COUNT(*) AS size, SUM(a) AS total {source} GROUP BY x"
        return self.pick(
            f"SELECT 1, {items} {source}",
            f"SELECT {key}, {items} {source} GROUP BY 1 ORDER BY 1",
            f"SELECT COALESCE(g, '') || GROUPING(g), {items} {source} "
            "GROUP BY ROLLUP (g) ORDER BY 1",
            f"SELECT 1, COUNT(*), SUM(size), MAX(total) FROM ({grouped} HAVING size > 1) AS q",
            f"SELECT 1, COUNT(*), COUNT(x) FROM (SELECT DISTINCT {key} AS x, g {source}) AS q",
            f"SELECT k, {self.window()}, {self.window()} {source} {self.tail()}",
        )
