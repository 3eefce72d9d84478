"""What the language leaves out is refused with its reason, at its place."""

import pytest

from apexdp import InvalidQuery
from apexdp.v1 import schema_pb2
from tests.compiling import compiled
from tests.fuzz.seeds import DATASET

COUNT = "SELECT COUNT(*) FROM t"
WARDS = "SELECT ward, COUNT(*) FROM t GROUP BY ward"
JOINS = "one row into many"

# ^ marks where the error must point. ERROR 9 is added where a query has no accuracy.
REFUSED = {
    "SELECT MIN(^note) FROM t": "text",
    "SELECT ^* FROM t": r"private rows. Ask for COUNT\(\*\)",
    "SELECT ^age FROM t": "private rows. GROUP BY it",
    "SELECT ^age, COUNT(*) FROM t GROUP BY ward": "private rows. GROUP BY it",
    "SELECT ward, COUNT(*) + ^age FROM t GROUP BY ward": "private rows. GROUP BY it",
    "SELECT CASE WHEN ^age > 1 THEN 1 END FROM t": "private rows. GROUP BY it",
    "SELECT ^DISTINCT ward FROM t": "which values occur is private. GROUP BY",
    "SELECT ^ward FROM t GROUP BY ward": "asks nothing of the rows",
    "SELECT ^COUNT(*) OVER () FROM t": "asks nothing of the rows",
    "SELECT ^ANY_VALUE(ward) FROM t": "values of private rows",
    "SELECT ^MODE(ward) FROM t": "LIMIT 1",
    "SELECT ^MEDIAN(DISTINCT age) FROM t": "take DISTINCT",
    "SELECT SUM(^COUNT(*)) FROM t": "COUNT",
    "SELECT SUM(^2) FROM t": "reads no column",
    "SELECT ^SUM(age, cost) FROM t": r"Write SUM\(column\)",
    "SELECT ^CORR(age) FROM t": r"Write CORR\(y, x\)",
    "SELECT ^AVG(age) FROM t": "MIN COUNT 5000",
    "SELECT ^VARIANCE(age) FROM t": "MIN COUNT 5000",
    "SELECT VARIANCE(age) FROM t ERROR 1 MIN COUNT ^1": "2 or more",
    "SELECT ^CORR(age, cost) FROM t ERROR 1 MIN COUNT 9": "SPEND in place of ERROR",
    "SELECT QUANTILE(age, ^1.5) FROM t": "from 0 to 1",
    "SELECT ^MEDIAN(cost, 1e-9) FROM t": "Widen",
    "SELECT SUM(age) FROM t ERROR ^2%": "is a share of rows",
    "SELECT COUNT(*), SUM(age) FROM t ERROR ^2%": "is a share of rows",
    "SELECT SUM(age) FROM t ERROR 9 MIN COUNT ^5": "AVG only",
    "SELECT AVG(age) FROM t SPEND 1 MIN COUNT ^5": "qualifies an ERROR",
    "SELECT COUNT(*) AS n, ^SUM(age) FROM t ERROR (n = 5)": "no number for SUM",
    "SELECT COUNT(*) AS rows FROM t ERROR (^row = 5)": "No aggregate is called 'row'.*'rows'",
    "SELECT COUNT(*) AS n FROM t ERROR (n = 5, ^N = 6)": "two errors",
    "SELECT 2 * COUNT(*) AS n FROM t ERROR (^n = 5)": "only an aggregate",
    f"{COUNT} SPEND ^0": "SPEND takes an ε",
    f"{COUNT} SPEND ^-1": "SPEND takes an ε",
    f"{COUNT} SPEND ^101%": "at most 100%",
    f"{COUNT} ^UNION {COUNT}": "one SELECT",
    f"{COUNT} GROUP BY ^note": "would reveal them. List the texts",
    f"{COUNT} GROUP BY ^LOWER(note)": "would reveal them. List the texts",
    f"{COUNT} GROUP BY ^cost": "would reveal them. Use HISTOGRAM",
    f"{COUNT} GROUP BY ^1": "cannot depend on COUNT",
    f"{COUNT} GROUP BY ^2": "position must be from 1 to 1",
    "SELECT MAX(n) FROM (SELECT COUNT(*) n FROM t GROUP BY ^note)": "an inner query",
    f"{COUNT} JOIN ^t u ON t.age = u.age": JOINS,
    f"{COUNT} JOIN ^other ON age = other.age": f"{JOINS}.*'bands'",
    f"{COUNT}, ^bands": JOINS,
    f"{COUNT} ^RIGHT JOIN bands ON age = years": JOINS,
    f"{COUNT} CROSS JOIN ^bands": JOINS,
    f"{COUNT} JOIN bands ON ^cost = years": "Write ON age = bands.years",
    f"{COUNT} WHERE ^aeg > 1": "no column 'aeg'.*'age'",
    f"{COUNT} WHERE ward = ^'a'": "no value 'a'.*'A'",
    f"{COUNT} WHERE age = ^NULL": "IS NULL",
    f"{COUNT} WHERE age = ^'1'": "without quotes",
    f"{COUNT} WHERE ^age = note": "one type",
    f"{COUNT} WHERE ^LENGTH(age) > 1": r"LENGTH\(text\)",
    f"{COUNT} WHERE EDIT(note, 'x', ^'4grams') > 0": "2grams, 3grams, words",
    f"{WARDS} LIMIT ^0": "LIMIT",
    f"{WARDS} ORDER BY 2 DESC LIMIT ^0": "at least 1",
    f"{WARDS} HAVING ^nosuch > 1": "no column 'nosuch'",
    f"{WARDS} HAVING SUM(age) > 5 AND COUNT(*) > 5 WITHIN ^1": "exactly one",
    f"{WARDS} HAVING COUNT(*) > 5 WITHIN ^1 SPEND 1": "Drop WITHIN",
    f"{WARDS} HAVING SUM(age) < ^5%": "only a count",
    "SELECT ^GROUPING(age), COUNT(*) FROM t GROUP BY ROLLUP(ward)": "items of GROUP BY",
    "BIN t ON COUNT(*) WHERE W = {TRUE} HAVING COUNT(*)^ < 5": "> or >=",
    "BIN t ON COUNT(*) WHERE W = {TRUE} HAVING ^MEDIAN(age) > 5": "in ranks",
    "BIN t ON COUNT(*) WHERE W = {TRUE} ORDER BY ^COUNT(*) ASC LIMIT 1": "Write DESC",
    "BIN t ON COUNT(*) WHERE W = {TRUE} ORDER BY ^AVG(age) LIMIT 1": "COUNT or SUM only",
    "SELECT ward FROM t GROUP BY 1 HAVING COUNT(*) > 5 WITHIN ^1": "Drop WITHIN",
    # Common syntax mistakes.
    f"{COUNT} ERROR 1^,000": "without commas",
    f"{COUNT} WHERE admit ^date > 1": "name with spaces",
    f'{COUNT} WHERE ward = ^"A"': "'single quotes'",
    f"{COUNT} WHERE ^YEAR(age) = 2020": r"YEAR\(time\)",
    f"{COUNT} WHERE age >\n  ^> 5": "Expected a column or a value",
    f"{COUNT} -- all\nWHERE (age > 5 ^ERROR 9": r"Expected '\)'",
    f"{COUNT} WHERE ward = ^'A": "never closed",
    f"{COUNT} WHERE ward = ^“A”": "straight quotes",
    f"{COUNT} ERROR^": "ends too early. Expected '-' or a number",
    "BIN t ON COUNT(*) WHERE W = {age < 1 ^age > 2}": "Unexpected 'age'",
    "^DROP TABLE t": "Expected BIN or SELECT",
}


@pytest.mark.parametrize(("marked", "reason"), REFUSED.items())
def test_a_refusal_has_its_reason_and_its_place(marked, reason):
    text = marked.replace("^", "") + " ERROR 9" * ("ERROR" not in marked and "SPEND" not in marked)
    with pytest.raises(InvalidQuery, match=reason) as refusal:
        compiled(text, DATASET)
    lines = marked.partition("^")[0].split("\n")
    message, shown, caret = str(refusal.value).split("\n")
    assert message.endswith(f"(line {len(lines)}, column {len(lines[-1]) + 1})")
    assert shown[: caret.index("^")].strip() == lines[-1][-50:].strip()


def test_a_query_needs_its_error():
    with pytest.raises(InvalidQuery, match="as in ERROR 100"):
        compiled(COUNT, DATASET)


def changed(**fields):
    dataset = schema_pb2.Dataset()
    dataset.CopyFrom(DATASET)
    dataset.MergeFrom(schema_pb2.Dataset(**fields))
    return dataset


def test_an_average_that_rounding_would_spoil():
    bounds = {"min": {"integer": 17 * 10**11}, "max": {"integer": 17 * 10**11 + 100}}
    dataset = changed(columns=[{"name": "far", "type": "COLUMN_TYPE_INTEGER", **bounds}])
    with pytest.raises(InvalidQuery, match="rounded to 10000"):
        compiled("SELECT AVG(far) FROM t ERROR 1 MIN COUNT 9", dataset)


def test_rows_in_a_database_have_no_similarity_of_texts():
    assert compiled(f"{COUNT} WHERE DIFFERENCE(age, 9) > 0.5 ERROR 9", changed(in_place=True))
    with pytest.raises(InvalidQuery, match="stay in a database"):
        compiled(f"{COUNT} WHERE JARO(note, 'x') > 0.5 ERROR 9", changed(in_place=True))


@pytest.mark.parametrize(
    "query",
    [
        f"{COUNT} GROUP BY band, HISTOGRAM(cost, 0, 9000, 1)",
        f"{COUNT} GROUP BY PREFIX(years, 0, 20000, 1)",
        "SELECT COUNT(band) FROM t GROUP BY HISTOGRAM(cost, 0, 9000, 1)",
        f"{COUNT} WHERE " + " OR ".join(f"band LIKE '%{at}'" for at in range(900)),
    ],
    ids=["a product", "prefixes", "a count of cells", "patterns"],
)
def test_a_large_look_up_table_counts_towards_the_limit(query):
    """Its last group is small, and its first has 10,000 keys that are not adjacent."""
    dataset = changed()
    for at in range(10, 20_010, 2):
        dataset.lookups[0].rows.add(cells=[{"integer": at}, {"text": "even"}])
    with pytest.raises(InvalidQuery, match="1,500,000 tests"):
        compiled(f"{query} ERROR 9", dataset)
