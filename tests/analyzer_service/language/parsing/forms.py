"""Queries in every form that the parser accepts, and a short notation for their syntax trees."""

from analyzer_service.language import syntax
from analyzer_service.language.parsing.parser import parse


def shown(part):
    """A part of a syntax tree without its positions. Calls and operators come first, as in Lisp."""
    match part:
        case syntax.Name():
            return f"{part.table}.{part.name}" if part.table else part.name
        case syntax.Literal(value=str()):
            return repr(part.value)
        case syntax.Literal(value=syntax.Interval(length, unit)):
            return f"{length}{unit}"
        case syntax.Literal():
            return str(part.value)
        case syntax.Star():
            return f"{part.table}.*" if part.table else "*"
        case syntax.Amount():
            return f"#{part.number}{'%' * part.percent}"
        case syntax.Call():
            extras = {"distinct": part.distinct, "filter": part.filter, "over": part.window}
            return _list(part.function, *part.arguments, *_named(extras))
        case syntax.Comparison():
            return _list(part.operator, part.left, *part.right)
        case syntax.Junction():
            return _list("AND" if part.every else "OR", *part.parts)
        case syntax.Negation():
            return _list("NOT", part.part)
        case syntax.Subquery():
            return shown(part.select)
        case syntax.GroupingSets():
            return _list("SETS", *part.sets)
        case syntax.Item(value, None) | syntax.Table(value, None, ()):
            return shown(value)
        case syntax.Frame():
            return _list("ROWS" if part.by_rows else "RANGE", part.first, part.last)
        case tuple() if hasattr(part, "_fields"):
            return "{" + " ".join(_named(part._asdict())) + "}"
        case list() | tuple():
            return "[" + " ".join(map(shown, part)) + "]"
    return str(part)


def _list(*parts):
    return "(" + " ".join(map(shown, parts)) + ")"


def _named(fields):
    flags = (True, syntax.Node)
    return [
        name if value is True or type(value) in flags else f"{name}={shown(value)}"
        for name, value in fields.items()
        if value
    ]


def item(text):
    """The syntax of an expression, as the only item of a SELECT."""
    return parse(f"SELECT {text} FROM t").items[0].value


EXPRESSIONS = {
    "a + b * c - d": "(- (+ a (* b c)) d)",
    "a % b // c / d": "(/ (// (% a b) c) d)",
    "-a ^ 2 ** b * c": "(* (POWER (POWER (- 0 a) 2) b) c)",
    "a || b + 1 = c": "(= (|| a (+ b 1)) c)",
    "+a - -1 - - - 2_000": "(- (- a -1) 2000)",
    "a -- b\n + /* c */ 1.e3": "(+ a 1E+3)",
    r"""f('a\', 'it''s', "a""b", t . x)""": r"""(F 'a\\' "it's" a"b t.x)""",
    "NOT a == b AND c != d OR NOT NOT e": "(OR (AND (NOT (= a b)) (<> c d)) e)",
    "NOT (a BETWEEN 1 AND 2 AND TRUE OR b >= 1) OR c IN (d <= 1 OR e, NULL)": (
        "(OR (NOT (OR (AND (BETWEEN a 1 2) True) (>= b 1))) (IN c (OR (<= d 1) e) None))"
    ),
    "(a LIKE b) <> (c < d)": "(<> (LIKE a b) (< c d))",
    "a AND (b AND c) AND d": "(AND a (AND b c) d)",
    "a NOT BETWEEN 1 AND b + 1 AND c": "(AND (NOT (BETWEEN a 1 (+ b 1))) c)",
    "a NOT ILIKE b || '%'": "(NOT (ILIKE a (|| b '%')))",
    "a NOT IN (1, -2.5, 'x', b)": "(NOT (IN a 1 -2.5 'x' b))",
    "a = ANY (ARRAY[1, 2])": "(IN a 1 2)",
    "a <> ALL (['x'])": "(NOT (IN a 'x'))",
    "(a, b) NOT IN ((1, 2), (3, c))": "(NOT (OR (AND (= a 1) (= b 2)) (AND (= a 3) (= b c))))",
    "(a ISNULL OR b NOTNULL)": "(OR (IS NULL a) (NOT (IS NULL b)))",
    "a = b IS NOT UNKNOWN": "(NOT (IS NULL (= a b)))",
    "a > 5 IS NOT TRUE OR b IS FALSE": "(OR (NOT (IS TRUE (> a 5))) (IS FALSE b))",
    "a IS NOT DISTINCT FROM b AND c": "(AND (NOT (IS DISTINCT FROM a b)) c)",
    "CASE WHEN a THEN 1 WHEN NOT b THEN 2 END": "(CASE a 1 (NOT b) 2 None)",
    "CASE a % 2 WHEN 1 THEN end ELSE -1 END + 1": "(+ (CASE (= (% a 2) 1) end -1) 1)",
    "CASE CASE WHEN a THEN 1 END WHEN 1 THEN b END": "(CASE (= (CASE a 1 None) 1) b None)",
    "IF(NOT a, b, c > 1 AND d)": "(IF (NOT a) b (AND (> c 1) d))",
    "log(a, b, c, d)": "(LOG a b c d)",
    "LEFT(a, 1) || right(a, 1) || DATE(a)": "(|| (|| (LEFT a 1) (RIGHT a 1)) (DATE a))",
    "CAST(a AS INT)::varchar": "(CAST (CAST a 'integer') 'text')",
    "-a::DOUBLE PRECISION < 1": "(< (- 0 (CAST a 'number')) 1)",
    "TRY_CAST(a AS numeric(9, 2))": "(CAST a 'number' 2)",
    "a::DECIMAL(9)": "(CAST a 'number' 0)",
    "a::CHARACTER VARYING(3)": "(LEFT (CAST a 'text') 3)",
    "a::timestamp with time zone": "(CAST a 'timestamp')",
    "'2020-01-31'::date": "2020-01-31",
    "'2020-01-31 10:00'::date": "(CAST '2020-01-31 10:00' 'date')",
    "TRY_CAST('x' AS DATE)": "(CAST 'x' 'date')",
    "TIMESTAMP WITH TIME ZONE '2020-01-31 10:00+01'": "2020-01-31 09:00:00",
    "f(INTERVAL 7 DAY, INTERVAL '7' days, '7 d'::interval)": "(F 7day 7day 7day)",
    "f(INTERVAL '-1 day', INTERVAL '1 yr 2 mons', INTERVAL 1 QUARTER)": "(F -1day 14month 3month)",
    "f(INTERVAL '1 day 01:00:01', INTERVAL '1 h 30 min')": "(F 90001second 90minute)",
    "EXTRACT(year FROM a - b)": "(EXTRACT year (- a b))",
    "f(SUBSTRING(a FROM 2 FOR 3), SUBSTRING(a FOR 3))": "(F (SUBSTRING a 2 3) (SUBSTRING a 1 3))",
    "POSITION('x' IN a)": "(STRPOS a 'x')",
    "TRIM(LEADING 'x' FROM TRIM(TRAILING FROM TRIM(both)))": "(LTRIM (RTRIM (TRIM both)) 'x')",
    "TRIM('x' FROM a) || TRIM(a, 'x')": "(|| (TRIM a 'x') (TRIM a 'x'))",
    "COUNT(DISTINCT a, b) + SUM(ALL a) + COUNT(*)": "(+ (+ (COUNT a b distinct) (SUM a)) (COUNT))",
    "COUNT(*) FILTER (WHERE a) / SUM(b) FILTER (c)": "(/ (COUNT filter=a) (SUM b filter=c))",
    "PERCENTILE_DISC(0.1) WITHIN GROUP (ORDER BY a DESC) FILTER (WHERE b)": (
        "(PERCENTILE_DISC a 0.9 filter=b)"
    ),
    "100.0 * COUNT(*) / SUM(COUNT(*)) OVER ()": "(/ (* 100.0 (COUNT)) (SUM (COUNT) over={}))",
    "RANK() OVER (PARTITION BY a, b ORDER BY c DESC NULLS FIRST)": (
        "(RANK over={partition=[a b] ordering=[{by=c descending nulls_first}]})"
    ),
    "SUM(a) OVER (ROWS 6 PRECEDING)": "(SUM a over={frame=(ROWS -6 0)})",
    "SUM(a) OVER (RANGE BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING)": (
        "(SUM a over={frame=(RANGE 0 None)})"
    ),
    "a IN (SELECT -b FROM u)": "(IN a {items=[(- 0 b)] table=u})",
    "NOT EXISTS (SELECT * FROM u)": "(NOT (EXISTS {items=[*] table=u}))",
    "((SELECT (a) FROM u)) + 1": "(+ {items=[a] table=u} 1)",
}

# What follows SELECT a FROM t, and the fields that it adds.
CLAUSES = {
    ", u CROSS JOIN v": "joins=[{table=u inner comma} {table=v inner comma}]",
    "LEFT OUTER JOIN u USING (b, c) JOIN v INNER JOIN w x ON p AND q, y": (
        "joins=[{table=u using=[b c]} {table=v inner} {table={name=w alias=x} inner on=(AND p q)} "
        "{table=y inner comma}]"
    ),
    "GROUP BY ALL ORDER BY ALL DESC": "grouping=[*] ordering=[{by=* descending}]",
    "WHERE all > 1 GROUP BY all": "where=(> all 1) grouping=[all]",
    "GROUP BY a, ROLLUP (b, (c, d)), (e, f)": "grouping=[a (SETS [b c d] [b] []) e f]",
    "GROUP BY CUBE (a, b > 1), ()": "grouping=[(SETS [a (> b 1)] [a] [(> b 1)] []) (SETS [])]",
    "GROUP BY GROUPING SETS ((a, b), (a), ROLLUP (c), ())": "grouping=[(SETS [a b] [a] [c] [] [])]",
    "HAVING (n > 10% OR n % 2 = 1) AND m BETWEEN -1% AND 5 WITHIN 3": (
        "having={condition=(AND (OR (> n #10%) (= (% n 2) 1)) (BETWEEN m #-1% 5)) within=#3}"
    ),
    "HAVING n > 10 % m": "having={condition=(> n (% 10 m))}",
    "WINDOW w AS (PARTITION BY a), v AS (w ORDER BY b) QUALIFY f() OVER (V ROWS 1 PRECEDING)": (
        "qualify=(F over={partition=[a] ordering=[{by=b}] frame=(ROWS -1 0)})"
    ),
    "ORDER BY a NULLS LAST, b > 1 ASC NULLS FIRST": "ordering=[{by=a} {by=(> b 1) nulls_first}]",
    "LIMIT 3 WITHIN 9 OFFSET 2": "limit={rows=#3 within=#9 offset=#2}",
    "OFFSET 2 ROWS FETCH NEXT 3 ROWS ONLY WITHIN 9": "limit={rows=#3 within=#9 offset=#2}",
    "FETCH FIRST ROW ONLY": "limit={rows=#1}",
    "LIMIT ALL OFFSET 2": "limit={offset=#2}",
    "SPEND 2%;": "accuracy={spend=#2%}",
    "MIN COUNT 9 SPEND .1 CONFIDENCE 90% ERROR 5": (
        "accuracy={error=#5 confidence=#90% min_count=#9 spend=#0.1}"
    ),
    'ERROR (n = 1%, "m n" = 0.5)': "accuracy={errors=[[n #1%] [m n #0.5]]}",
}

STATEMENTS = {
    "SELECT DISTINCT *, t.*, a b, c AS 'd', FROM t": (
        "{items=[* t.* {value=a alias=b} {value=c alias=d}] table=t distinct}"
    ),
    "WITH u (b) AS MATERIALIZED (SELECT a FROM t), v AS (SELECT b FROM u) SELECT b FROM v": (
        "{items=[b] table=v ctes=[{name={items=[a] table=t} alias=u columns=[b]} "
        "{name={items=[b] table=u} alias=v}]}"
    ),
    "SELECT b FROM (SELECT a FROM t HAVING a > 1% WITHIN 2 LIMIT 3) AS u (b) ERROR 1": (
        "{items=[b] table={name={items=[a] table=t having={condition=(> a #1%) within=#2} "
        "limit={rows=#3}} alias=u columns=[b]} accuracy={error=#1}}"
    ),
    "BIN t ON SUM(a * 2) WHERE W = {a::int = 1 AS x, VALUES(b) AND c} ORDER BY n LIMIT 2 SPEND 1": (
        "{dataset=t aggregate=(SUM (* a 2)) bins=[{condition=(= (CAST a 'integer') 1) label=x} "
        "{condition=(AND (VALUES b) c)}] ordering=[{by=n descending}] limit={rows=#2} "
        "accuracy={spend=#1}}"
    ),
    "BIN t ON COUNT(*) WHERE W = {a} HAVING COUNT(*) >= 5% WITHIN 2 ERROR 1": (
        "{dataset=t aggregate=(COUNT) bins=[{condition=a}] "
        "having={condition=(>= (COUNT) #5%) within=#2} accuracy={error=#1}}"
    ),
}

TEXTS = [
    *(f"SELECT {each} FROM t" for each in EXPRESSIONS),
    *(f"SELECT a FROM t {each}" for each in CLAUSES),
    *STATEMENTS,
]
