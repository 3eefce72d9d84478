"""FROM: subqueries, WITH, joins and chains of look-up tables, against DuckDB."""

import csv
import random
from collections import Counter

import duckdb
import pytest

from analyzer_service.api import descriptions
from analyzer_service.language.parsing.parser import parse
from analyzer_service.language.tables import dataset_named
from apexdp import Answer, InvalidQuery
from gateway.dataset_files import reader
from tests.compiling import compiled, schema
from tests.harness import PLAIN, write_dataset
from tests.inline import Inline

EXACT = "SPEND 1000000"
COLUMNS = {
    "src": 'type = "integer", min = 0, max = 7',
    "dst": 'type = "integer", min = 0, max = 7',
    "kind": 'type = "category", values = ["a", "b", "c"]',
    "qty": 'type = "integer", min = 0, max = 9',
}
# Each has keys that no row names, lacks keys that some do, and has NULLs.
LOOKUPS = {
    "lands": ("lid,region,rich\n1,north,true\n2,south,\n4,,false\n9,east,true", "shops.land"),
    "shops": (
        "sid,city,size,land\n1,x,3,1\n2,y,,2\n3,x,5,3\n4,,7,4\n5,z,3,\n6,y,1,1\n20,w,2,9",
        "src",
    ),
    "kinds": ("kind,weight,since\na,0.5,2020-01-31\nb,2,\nq,3,2019-03-04", "kind"),
}


class Shop:
    """The same tables in the analyzer and in DuckDB."""

    def __init__(self, folder):
        draw, numbers = random.Random(0).choice, [None, *range(8)]
        rows = [
            [draw(numbers), draw(numbers), draw([None, *"abc"]), draw(numbers)] for _ in range(150)
        ]
        self.database, joins = duckdb.connect(), ""
        for name, (content, on) in LOOKUPS.items():
            (path := folder / f"{name}.csv").write_text(content)
            self.database.read_csv(str(path)).create(name)
            key = next(csv.reader([content.partition("\n")[0]]))[0]
            joins += f'[joins.{name}]\npath = "{path.name}"\nkey = "{key}"\non = "{on}"\n'
        path = write_dataset(folder, COLUMNS, rows, name="sales", budget=PLAIN, more=joins)
        self.database.read_csv(str(folder / "sales.csv")).select(*COLUMNS).create("sales")
        self.dataset = reader.read(path).dataset
        descriptions.check(self.dataset)
        self.inline = Inline(folder / "ledger")
        self.inline.publish(self.dataset, [(dict(zip(COLUMNS, x, strict=True)), 1) for x in rows])

    def agrees(self, text, same_as=None):
        """Check a query's rows, leaving out the groups whose last column, a count, is 0."""
        answer = Answer._read(self.inline.ask(f"{text} {EXACT}"))
        truth = self.database.execute(same_as or text).fetchall()
        found, wanted = (Counter(tuple(x) for x in rows if x[-1]) for rows in (answer.rows, truth))
        assert found == wanted, text
        return answer

    def compiled(self, text):
        return compiled(f"{text} ERROR 9", self.dataset)


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Shop(tmp_path_factory.mktemp("shop"))


COUNT = "SELECT COUNT(*) FROM"
QUERIES = [
    # Subqueries and WITH.
    f"WITH t AS (SELECT * FROM sales) {COUNT} t",
    f"WITH sales AS (SELECT qty + 1 AS qty FROM sales) {COUNT} sales WHERE qty > 5",
    f"WITH a(x, y) AS (SELECT * FROM sales), b AS (SELECT y, qty FROM a WHERE x > 2) {COUNT} b c(z)"
    " WHERE z < qty",
    f"WITH a AS (SELECT qty FROM sales), b AS (SELECT * FROM shops), c AS (SELECT * FROM a) {COUNT}"
    " (WITH a AS (SELECT src FROM sales) SELECT * FROM a WHERE src = 1)",
    f"{COUNT} (SELECT src AS dst, dst AS src FROM sales WHERE src = 1 ORDER BY 2, qty) "
    "WHERE src = 2",
    f"{COUNT} (SELECT qty * 2 AS d, d + 1 AS e FROM sales WHERE d > 4) t WHERE t.e < 12",
    "SELECT *, COUNT(*) FROM (SELECT s.*, qty > 3 AS many FROM (SELECT kind, qty FROM sales) s) "
    "GROUP BY ALL",
    "SELECT k, COUNT(*) FROM (SELECT 2 AS k FROM sales) GROUP BY k ORDER BY k",
    "SELECT month, COUNT(*) FROM (SELECT EXTRACT(month FROM since) AS month FROM sales JOIN kinds "
    "USING (kind)) GROUP BY 1",
    "SELECT k, x, COUNT(*) FROM (SELECT kind k, qty > 3 x FROM sales) GROUP BY ROLLUP(k, x)",
    # Aliases, which compete with columns, hidden or not.
    "SELECT qty % 2 AS odd, COUNT(*) FROM sales WHERE odd = 1 GROUP BY odd",
    "SELECT x, COUNT(*) AS qty FROM (SELECT qty AS x FROM sales) GROUP BY x HAVING qty > 15",
    "SELECT x % 2 AS qty, COUNT(*) FROM (SELECT qty AS x FROM sales) GROUP BY qty",
    "SELECT kind, SUM(qty) AS qty FROM sales GROUP BY kind HAVING qty > 110",
    "SELECT qty % 3 AS qty, COUNT(*) FROM sales GROUP BY 1 HAVING qty % 3 > 0",
    "SELECT qty % 3 AS r, r * 2 AS s, COUNT(*) AS n, n + n FROM sales GROUP BY r",
    # Queries over the result.
    "WITH c(k, n) AS (SELECT kind, COUNT(*) FROM sales GROUP BY 1), d AS (SELECT * FROM c WHERE k "
    "< 'c') SELECT SUM(e.m) FROM d e(j, m)",
    # Joins.
    f"{COUNT} shops, lands, sales WHERE land = lid AND rich AND sid = src",
    f"{COUNT} lands JOIN shops ON land = lid JOIN sales ON sid = dst AND size > qty",
    f"{COUNT} sales CROSS JOIN shops WHERE (qty > 1 AND sid = qty) AND city <> 'x'",
    "SELECT a.city, b.city, COUNT(*) FROM sales JOIN shops a ON src = a.sid LEFT JOIN shops b ON "
    "dst = b.sid GROUP BY 1, 2",
    f"{COUNT} sales, shops a, shops b WHERE src = a.sid AND dst = b.sid AND a.city = b.city",
    "SELECT b.city, COUNT(*) FROM sales, shops a, shops b WHERE src = a.sid AND a.size = b.sid "
    "GROUP BY b.city ORDER BY city",
    "SELECT kind, COUNT(weight) FROM sales LEFT JOIN kinds USING (kind) GROUP BY kind",
    "SELECT city, COUNT(*) FROM sales LEFT JOIN shops ON src = sid AND size > 2 GROUP BY city",
    "SELECT COUNT(sid) FROM sales LEFT JOIN shops ON src = sid AND size > qty",
    "SELECT one, COUNT(*) FROM sales LEFT JOIN (SELECT sid, 1 AS one FROM shops JOIN lands ON land "
    "= lid WHERE rich) s ON s.sid = dst GROUP BY one",
    "SELECT region, COUNT(*) FROM sales LEFT JOIN shops ON src = sid AND size < 7 LEFT JOIN lands "
    "ON land = lid GROUP BY region",
    "WITH big(k, c) AS (SELECT sid, city FROM shops WHERE size > 2) SELECT a.c, COUNT(*) FROM big "
    "a, big b, (SELECT src AS s, dst FROM sales) WHERE a.k = s AND b.k = dst GROUP BY 1",
    # IN and EXISTS.
    f"{COUNT} sales WHERE kind IN (SELECT kind FROM kinds WHERE weight > 1)",
    f"{COUNT} sales WHERE qty NOT IN (SELECT size FROM shops)",
    f"{COUNT} sales WHERE qty NOT IN (SELECT size FROM shops WHERE size > 99)",
    f"{COUNT} sales WHERE qty + 1 IN (SELECT DISTINCT weight FROM kinds)",
    f"{COUNT} sales WHERE src IN (SELECT sid FROM lands, shops WHERE land = lid AND rich)",
    f"{COUNT} sales WHERE src IN (SELECT sid FROM shops WHERE land NOT IN (SELECT lid FROM lands))",
    f"{COUNT} sales WHERE qty IN (SELECT size + land FROM shops WHERE size < sid)",
    f"{COUNT} sales WHERE NOT EXISTS (SELECT * FROM shops WHERE size = qty AND city = 'x')",
    f"{COUNT} sales WHERE EXISTS (SELECT 1 FROM kinds k WHERE k.kind = sales.kind)",
    f"{COUNT} sales WHERE EXISTS (SELECT 1 FROM shops WHERE size > 99) OR qty = 1",
    "SELECT src IN (SELECT size FROM shops) AS x, COUNT(*) FROM sales GROUP BY 1",
    "SELECT src, COUNT(*) FROM sales GROUP BY src HAVING src IN (SELECT lid FROM lands)",
    # Distinct rows.
    f"{COUNT} (SELECT DISTINCT qty FROM sales WHERE qty > 2)",
    "SELECT kind, COUNT(x) FROM (SELECT DISTINCT kind, src * dst AS x FROM sales) GROUP BY kind",
]


@pytest.mark.parametrize("text", QUERIES)
def test_a_query_agrees_with_duckdb(shop, text):
    shop.agrees(text)


def test_a_declared_chain_needs_no_join(shop):
    chain = "sales LEFT JOIN shops ON src = sid LEFT JOIN lands ON land = lid"
    query = "SELECT region, COUNT(*) FROM {} GROUP BY region"
    shop.agrees(query.format("sales"), query.format(chain))
    shop.agrees(query.format("sales JOIN lands"), query.format(chain.replace("LEFT ", "")))
    with pytest.raises(AssertionError):
        shop.agrees(query.format("sales"), query.format(chain.replace("LEFT ", "")))


def test_columns_keep_the_names_that_sql_gives_them(shop):
    text = 'SELECT t.K, "a b", COUNT(*) n FROM (SELECT kind AS k, qty > 1 "a b" FROM sales) t'
    assert shop.agrees(f"{text} GROUP BY 1, 2").columns == ["K", "a b", "n"]


def test_a_column_called_all_is_still_a_column():
    dataset = schema(all=["x", "y"])
    assert len(compiled(f"{COUNT} t GROUP BY all ORDER BY all ERROR 9", dataset).workload.bins) == 2


def random_rows(draw, depth):
    """A FROM clause with WHERE, and the names of its integer columns."""
    source, names = "sales t", ["t.src", "t.dst", "t.qty"]
    if depth:
        inner, inside = random_rows(draw, depth - 1)
        titles = draw.sample(["src", "dst", "qty", "sid", "x"], 3)
        items = ", ".join(f"{draw.choice(inside)} AS {title}" for title in titles)
        source, names = f"(SELECT {items} FROM {inner}) t", [f"t.{title}" for title in titles]

    def condition():
        table, column = draw.choice([("shops", "size"), ("shops", "sid"), ("lands", "lid")])
        name, test = draw.choice(names), f"{column} {draw.choice('<>')} {draw.randint(0, 5)}"
        maybe = draw.choice(["", "NOT"])
        return draw.choice(
            [
                f"{name} <> {draw.choice([*names, 1, 2])} OR {draw.choice(names)} IS NULL",
                f"{name} {maybe} IN (SELECT {column} FROM {table} WHERE {test} OR {column} ISNULL)",
                f"{maybe} EXISTS (SELECT 1 FROM {table} WHERE {column} = {name} AND {test})",
            ]
        )

    tests = [f"({condition()})"] * (draw.random() < 0.4)
    for alias in "ab"[: draw.randint(0, 2)]:
        table, key, *others = draw.choice([("shops", "sid", "size", "land"), ("lands", "lid")])
        table = draw.choice([table, table, f"(SELECT * FROM {table} WHERE {key} <> 2)"])
        on = f"{alias}.{key} = {draw.choice(names)}"
        names = [*names, *(f"{alias}.{each}" for each in (key, *others))]
        join = draw.choice(["CROSS", "INNER", "LEFT", "LEFT"])
        if join == "CROSS":
            tests.append(on)
        extra = f" AND {alias}.{key} > 1" * (draw.random() < 0.3)
        source += f" {join} JOIN {table} {alias}" + f" ON {on}{extra}" * (join != "CROSS")
    return f"{source} WHERE {' AND '.join(tests) or 'TRUE'}", names


@pytest.mark.parametrize("seed", range(3))
def test_random_joins_and_subqueries_agree_with_duckdb(shop, seed):
    draw = random.Random(seed)
    for _ in range(20):
        source, names = random_rows(draw, draw.randint(0, 2))
        shop.agrees(f"SELECT {draw.choice(names)} > 2, COUNT(*) FROM {source} GROUP BY 1")


JOINS = "one row into many"
ROWS = "SELECT * FROM sales"
BY_KIND = "SELECT kind, COUNT(*) AS n FROM sales GROUP BY kind"
# ^ marks where the error must point.
REFUSED = {
    f"{COUNT} (SELECT kind FROM sales) t WHERE ^qty > 1": "t has no column 'qty'. Add it",
    f"{COUNT} (SELECT kind FROM sales) t WHERE ^sales.kind = 'a'": "no table 'sales'",
    f"{COUNT} ({ROWS}) WHERE ^city = 'x'": "no column 'city'",
    f"{COUNT} (SELECT ^x.* FROM sales)": "no table 'x'",
    f"{COUNT} (SELECT ^qyt FROM sales)": "Did you mean 'qty'",
    f"{COUNT} (SELECT ^CURRENT_DATE FROM sales)": "another meaning each time",
    f"{COUNT} (SELECT ^NOSUCH(qty) AS x FROM sales) t(y)": "no function",
    f"{COUNT} (SELECT kind = ^'d' FROM sales)": "no value 'd'",
    f"{COUNT} (SELECT ^qty FROM sales) t(a, b)": "no column left for the name 'b'",
    f"{COUNT} ({ROWS} ORDER BY ^qyt)": "no column 'qyt'",
    f"{COUNT} ({ROWS} ORDER BY ^5)": "from 1 to 4",
    f"{COUNT} ({ROWS} LIMIT ^5)": "one row decide whether another counts",
    f"{COUNT} (SELECT ^SUM(qty) OVER () FROM sales)": "window before aggregating",
    f"WITH a AS ({ROWS} WHERE ^qyt > 1) {COUNT} sales": "no column 'qyt'",
    f"WITH a AS (SELECT * FROM shops WHERE city = ^1) {COUNT} sales": "single quotes",
    f"WITH a AS ^({BY_KIND}) {COUNT} sales": "never used",
    f"WITH a AS ({ROWS}), A AS ^({ROWS}) {COUNT} a": "twice",
    f"WITH a AS (SELECT * FROM ^b), b AS ({ROWS}) {COUNT} a, sales": JOINS,
    f"{COUNT} sales a JOIN ^sales b ON a.src = b.dst": f"to itself.*{JOINS}",
    f"WITH a AS ({BY_KIND}) SELECT n FROM a, ^({COUNT} sales)": r"SUM\(COUNT\(\*\)\) OVER",
    f"{COUNT} sales, ^shops": "Write ON src = shops.sid",
    f"{COUNT} sales, ^shops s WHERE sid = src OR sid = dst": "Write ON src = s.sid",
    f"{COUNT} sales JOIN lands ON ^rich": "Write ON shops.land = lands.lid",
    f"{COUNT} sales JOIN shops ON ^size = qty": JOINS,
    f"{COUNT} sales JOIN shops ON ^sid = kind": "type integer, and kind of type category",
    f"{COUNT} sales JOIN shops ON ^sid = qty + 1": "not a function",
    f"{COUNT} sales LEFT JOIN shops ON ^size > 1 WHERE sid = src": JOINS,
    f"{COUNT} sales, ^shops, lands WHERE sid = lid": JOINS,
    f"{COUNT} sales LEFT JOIN shops ON sid = src AND city = ^1": "single quotes",
    f"{COUNT} sales JOIN shops USING (^src)": "shops has no column 'src'",
    f"{COUNT} shops LEFT JOIN ^sales ON sid = src": "which keys those are is private",
    f"{COUNT} sales, shops, ^shops": "listed twice",
    f"{COUNT} sales JOIN shops a JOIN shops b WHERE ^size = 1": "a.size or b.size",
    f"{COUNT} sales JOIN shops a JOIN shops b WHERE ^shops.size = 1": "a.size or b.size",
    f"{COUNT} sales JOIN (SELECT ^land FROM shops GROUP BY 1) s ON land = src": "only filter",
    f"SELECT n FROM ({BY_KIND}) JOIN ^kinds USING (kind)": "noisy result cannot be joined",
    f"WITH a AS ({BY_KIND}) SELECT n / ^(SELECT SUM(n) FROM a) FROM a": r"SUM\(n\) OVER",
    f"{COUNT} sales WHERE qty > ^(SELECT AVG(qty) FROM sales)": "ask for that first",
    f"SELECT COUNT(*) / ^({COUNT} sales) FROM sales": r"SUM\(COUNT\(\*\)\) OVER",
    f"{COUNT} sales WHERE src IN ^(SELECT dst FROM sales)": "reads the private rows",
    f"{COUNT} (SELECT ^(SELECT city FROM shops WHERE sid = src) FROM sales)": "LEFT JOIN it",
    f"{COUNT} sales WHERE src IN ^(SELECT * FROM shops)": "one column",
    f"{COUNT} sales WHERE src IN (SELECT ^city FROM shops WHERE FALSE)": "Use one type",
    f"{COUNT} (SELECT 1 AS k FROM sales) GROUP BY ROLLUP(^k)": "a constant",
    f"{COUNT} (SELECT kind a, kind b FROM sales) GROUP BY ROLLUP(a, ^b)": "another key",
    f"{COUNT} sales WHERE src IN (SELECT ^qty FROM shops)": "JOIN the look-up table",
    f"{COUNT} sales WHERE src IN (SELECT sid FROM shops LIMIT ^1)": "LIMIT",
    f"{COUNT} sales WHERE EXISTS (SELECT 1 FROM shops WHERE ^size > qty)": "one equality",
    f"{COUNT} sales WHERE EXISTS (SELECT ^nosuch FROM shops)": "no column 'nosuch'",
    "SELECT ^COUNT(*) FROM (SELECT DISTINCT qty FROM sales)": r"NULL.*COUNT\(DISTINCT qty\)",
    "SELECT ^SUM(qty) FROM (SELECT DISTINCT qty FROM sales)": r"COUNT\(DISTINCT column\)",
    f"{COUNT} (SELECT ^DISTINCT src, dst FROM sales)": r"COUNT\(DISTINCT column\)",
}


@pytest.mark.parametrize(("marked", "reason"), REFUSED.items())
def test_a_refusal_has_its_reason_and_its_place(shop, marked, reason):
    with pytest.raises(InvalidQuery, match=reason) as refusal:
        shop.compiled(marked.replace("^", ""))
    assert f"(line 1, column {marked.index('^') + 1})" in str(refusal.value)


def chained(first, step, times):
    steps = (f"t{at + 1} AS ({step.replace('@', f't{at}')})" for at in range(times))
    return f"WITH t0 AS ({first}), {', '.join(steps)} "


@pytest.mark.parametrize(
    "text",
    [
        chained("SELECT qty x FROM sales", "SELECT x + x AS x FROM @", 30) + f"{COUNT} t30",
        chained(
            "SELECT qty > 1 x, src > 1 x0 FROM sales",
            "SELECT NOT (NOT (x OR x0) AND x0) x, x0 FROM @",
            30,
        )
        + f"{COUNT} t30 WHERE x",
        chained(ROWS, "SELECT *, * FROM @", 30) + f"{COUNT} t30",
        chained(ROWS, "SELECT * FROM @", 60) + f"{COUNT} t60",
        chained("SELECT sid FROM shops", "SELECT sid FROM @ a JOIN @ b USING (sid)", 30)
        + f"{COUNT} sales JOIN t30 ON sid = src",
        chained("SELECT sid FROM shops", "SELECT sid FROM shops WHERE sid IN (SELECT * FROM @)", 30)
        + f"{COUNT} sales WHERE src IN (SELECT * FROM t30)",
        "SELECT COUNT(*) a0, "
        + ", ".join(f"a{at} + a{at} AS a{at + 1}" for at in range(30))
        + " FROM sales",
    ],
    ids=["doubling", "depth", "stars", "a chain", "joins", "IN", "aliases"],
)
def test_a_short_query_cannot_grow_without_bound(shop, text):
    with pytest.raises(InvalidQuery, match=r"(Use|List) fewer"):
        shop.compiled(text)


@pytest.mark.parametrize(
    "text",
    [
        "FROM sales JOIN shops WHERE size > 2 AND qty < 5",
        "FROM shops, sales WHERE qty < 5 AND sid = src AND size > 2",
        "FROM (SELECT src k FROM sales WHERE qty < 5) JOIN shops s ON s.sid = k AND size > 2",
        "FROM sales WHERE src IN (SELECT sid FROM shops WHERE size > 2) AND qty < 5",
    ],
)
def test_each_spelling_has_the_same_workload_and_so_shares_stored_answers(shop, text):
    plain = shop.compiled(f"{COUNT} sales WHERE src IN (1, 3, 4, 5) AND qty < 5")
    found = shop.compiled(f"SELECT COUNT(*) {text}")
    assert found.workload == plain.workload


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (f"{COUNT} shops, (SELECT * FROM lands, sales)", "sales"),
        (f"WITH other AS ({ROWS}) {COUNT} other", "sales"),
        (f"WITH sales AS (SELECT * FROM other) {COUNT} sales", "other"),
        (f"WITH a AS (SELECT * FROM salse) {COUNT} a, shops", "salse"),
    ],
)
def test_the_dataset_is_found_wherever_it_stands(text, name):
    assert dataset_named(parse(f"{text} ERROR 9"), ("sales", "other").__contains__).name == name
