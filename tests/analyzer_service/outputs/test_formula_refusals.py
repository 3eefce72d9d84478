"""A mistake in a formula is found at binding, at its place, before any budget is spent."""

import pytest

from analyzer_service.language.syntax import Fault
from tests.analyzer_service.outputs.noisy_tables import GROUPS, stages_of

COUNTED = f"(SELECT k, g, day, SUM(n) AS c {GROUPS}) AS r"

# The mark @ is where the error points.
ITEMS = {
    "@*": "private rows",
    "@n + 1": "not grouped",
    "@later + 1, SUM(n) AS later": "not grouped",
    "@g + SUM(n)": "types do not fit",
    "@RANK()": "needs OVER",
    "@RANK(k) OVER ()": "Write RANK() OVER",
    "@ABS(k) OVER ()": "OVER can follow only",
    "NTILE(@0) OVER ()": "at least 1",
    "NTILE(@k) OVER ()": "whole number",
    "LAG(k, @1.5) OVER ()": "whole number",
    "LAG(k, 1, @'x') OVER ()": "default must be of type integer",
    "@LAG() OVER ()": "Write LAG(value",
    "@LAG(DISTINCT k) OVER ()": "neither DISTINCT nor FILTER",
    "@FIRST_VALUE(k) FILTER (WHERE k > 1) OVER ()": "neither DISTINCT nor FILTER",
    "@FIRST_VALUE(k, 1) OVER ()": "Write FIRST_VALUE(value)",
    "@RANK() OVER (ORDER BY k ROWS 1 PRECEDING)": "reads no frame",
    "SUM(@RANK() OVER ()) OVER ()": "another window function",
    "RANK() OVER () AS r, SUM(@r) OVER ()": "another window function",
    "@MEDIAN(k) OVER (ORDER BY k)": "whole partitions",
    "@COUNT(DISTINCT k) OVER (ORDER BY k)": "whole partitions",
    "@SUM(k) OVER (ORDER BY SUM(n) RANGE 1 PRECEDING)": "Use ROWS",
    "@SUM(k) OVER (ORDER BY g RANGE 1 PRECEDING)": "Use ROWS",
    "SUM(@g) OVER ()": "takes numbers",
    "@SUM(k, 2) OVER ()": "Write SUM(value)",
    "SUM(k) FILTER (WHERE @k) OVER ()": "FILTER needs a condition",
}
CLAUSES = {
    "HAVING @SUM(n)": "HAVING needs a condition",
    "HAVING @RANK() OVER () = 1": "cannot be used in HAVING",
    "HAVING @nosuch > 1": "not grouped",
    "QUALIFY @k": "QUALIFY needs a condition",
    "ORDER BY @2": "from 1 to 1",
    "ORDER BY @'k'": "sorts nothing",
    "LIMIT @0": "at least 1",
    "LIMIT @1.5": "whole number",
    "LIMIT @10%": "whole number",
    "LIMIT 1 OFFSET @0.5": "whole number",
}
QUERIES = {
    **{f"SELECT {item} {GROUPS}": words for item, words in ITEMS.items()},
    **{f"SELECT k {GROUPS} {clause}": words for clause, words in CLAUSES.items()},
    f"SELECT DISTINCT g {GROUPS} ORDER BY @k": "With DISTINCT",
    f"SELECT k AS x, g AS x {GROUPS} ORDER BY @x": "Two items",
    f"SELECT @dy FROM {COUNTED}": "Did you mean 'day'",
    f"SELECT @q.c FROM {COUNTED}": "no table 'q'",
    f"SELECT @q.* FROM {COUNTED}": "no table 'q'",
    f"SELECT @c FROM {COUNTED}(c)": "two columns",
    f"SELECT 1 FROM @{COUNTED}(a, b, c, d, e)": "given 5 names",
    f"SELECT c FROM {COUNTED} JOIN @zones ON k = id": "cannot be joined",
    f"SELECT @c, COUNT(*) FROM {COUNTED}": "Add it to GROUP BY",
    f"SELECT c FROM {COUNTED} WHERE @SUM(c) > 1": "Use HAVING",
    f"SELECT c FROM {COUNTED} WHERE @RANK() OVER () = 1": "cannot be used in WHERE",
    f"SELECT SUM(@MAX(c)) FROM {COUNTED}": "another aggregate",
    f"SELECT @x + 1 AS x FROM {COUNTED} GROUP BY x": "no column 'x'",
    f"SELECT @CORR(c, k) FROM {COUNTED}": "not implemented",
    f"SELECT QUANTILE(c, @2) FROM {COUNTED}": "from 0 to 1",
    f"SELECT AVG(@day) FROM {COUNTED}": "QUANTILE_DISC",
    f"SELECT COUNT_IF(@c) FROM {COUNTED}": "needs a condition",
    f"SELECT @GROUPING(k) FROM {COUNTED} GROUP BY g": "items of GROUP BY",
    f"SELECT c FROM {COUNTED} ORDER BY c LIMIT 1 WITHIN @5": "cannot promise WITHIN",
    f"SELECT g FROM {COUNTED} GROUP BY g HAVING SUM(c) > 1 WITHIN @5": "cannot promise WITHIN",
    f"SELECT g FROM {COUNTED} GROUP BY g HAVING SUM(c) > @1%": "Write a number",
}


@pytest.mark.parametrize(("query", "words"), QUERIES.items())
def test_a_mistake_is_refused_at_its_place(query, words):
    with pytest.raises(Fault) as caught:
        stages_of(query.replace("@", ""))
    assert words in str(caught.value)
    assert caught.value.place == query.index("@")


def repeated(form, times):
    return ", ".join(form.format(number) for number in range(times))


@pytest.mark.parametrize(
    ("query", "words"),
    [
        (f"SELECT {repeated('LAG(k, {}) OVER ()', 20)} {GROUPS} LIMIT 1", "too much work"),
        (f"SELECT GREATEST({repeated('SUM(n) + {}', 90)}) {GROUPS}", "too much work"),
        (f"SELECT EDIT(g, 'abc') {GROUPS}", "too much work"),
        (f"SELECT COUNT(*) FROM {COUNTED} GROUP BY CUBE (k, g, day, c)", "too much work"),
        (f"SELECT {repeated('SUM(n)', 9)} {GROUPS}", "64 MiB"),
        (f"SELECT {repeated('g', 5)} {GROUPS}", "64 MiB"),
        (f"SELECT '{'x' * 400}' {GROUPS}", "64 MiB"),
    ],
    ids=["windows", "parts", "similarity", "sets", "cells", "keys", "constant"],
)
def test_work_and_size_are_limited_by_the_number_of_rows(query, words):
    stages_of(query, rows=1_000, width=100)
    with pytest.raises(Fault, match=words):
        stages_of(query, rows=200_000, width=100)


def test_an_ordinary_query_fits_with_the_most_groups():
    items = (
        "k, g, day, SUM(n), AVG(m), ROUND(100.0 * SUM(n) / SUM(SUM(n)) OVER (PARTITION BY g), 1)"
    )
    query = f"SELECT {items} {GROUPS} HAVING SUM(n) > 10 ORDER BY 2, 4 DESC"
    assert len(stages_of(query, rows=200_000, width=1_000)[0].names) == 6
