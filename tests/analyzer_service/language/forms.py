"""A form for every function of one row, by the SQL type of its result. `Writer.value` fills them.

A hole such as {number} takes an expression of that type that reads a column, and {number?} may take
a constant instead. {unit} and the like always take a constant.
`predicates.in_duckdb` explains the other marks.
"""

from apexdp._services.expressions import PARTS, UNITS

_QUOTED_UNITS = [f"'{unit}'" for unit in UNITS]

CONSTANTS = {
    "integer": ["0", "1", "2", "-3", "7"],
    "decimal": ["0.1", "2.5", "-0.75"],
    "number": ["0", "2", "-1", "0.3", "2.5"],
    "text": ["''", "'a'", "'ab'", "'É b'", "'zz'"],
    "boolean": ["TRUE", "FALSE"],
    "date": ["DATE '1969-12-31'", "DATE '2021-01-01'", "DATE '2024-02-29'"],
    "timestamp": ["TIMESTAMP '1970-01-01 00:00:00.5'", "TIMESTAMP '2024-02-27 12:30:00'"],
    "sign": ["=", "<>", "<", "<=", ">", ">="],
    "plus": ["+", "-"],
    "not": ["", "NOT"],
    "extreme": ["LEAST", "GREATEST"],
    "places": ["0", "1", "2", "-1"],
    "piece": ["''", "'a'", "'b'", "' '", "'ab'", "'é'"],
    "unit": _QUOTED_UNITS,
    "span": [*_QUOTED_UNITS, "'days'", "'mon'", "'decade'"],
    "part": [*PARTS, "isoyear", "decade", "century", "millennium", "years", "dayofweek", "ms"],
    "clock": ["day", "hour", "minute", "second"],
    "named": [
        *("YEAR", "QUARTER", "MONTH", "WEEK", "DAY", "HOUR", "MINUTE", "SECOND", "DAYOFWEEK"),
        *("ISODOW", "DAYOFYEAR", "DAYOFMONTH", "WEEKDAY", "WEEKOFYEAR", "ISOYEAR", "YEARWEEK"),
        *("DECADE", "CENTURY", "MILLENNIUM", "MILLISECOND", "MICROSECOND"),
    ],
    "length": [
        *("INTERVAL '1' MONTH", "INTERVAL 1 YEAR", "INTERVAL '13 months'", "INTERVAL 3 DAY"),
        *("INTERVAL '36 hours'", "INTERVAL '-1 week'", "INTERVAL '1.5 seconds'"),
    ],
    "pattern": ["'%Y-%m'", "'%a %-d %b %y'", "'%A %B %j %w %u'", "'%H:%M:%S %I%p %%'", "'%G-W%V'"],
}


def _choices(kind):
    forms = [
        "CASE WHEN {boolean} THEN {_?} ELSE {_?} END",
        "CASE WHEN {boolean} THEN {_} WHEN {boolean} THEN {_?} END",
        "CASE {integer} WHEN 1 THEN {_?} WHEN {integer?} THEN NULL ELSE {_} END",
        "⟦IIF¦IF⟧({boolean}, {_}, {_?})",
        "⟦IFF¦IF⟧({boolean}, {_?}, {_})",
        "IF({boolean}, {_?}, {_})",
        "COALESCE({_}, NULL, {_?})",
        "⟦NVL¦IFNULL⟧({_}, {_?})",
        "IFNULL({_}, {_?})",
        "NULLIF({_}, {_?})",
        "{extreme}({_}, {_?}, {_?})",
    ]
    if kind == "number":  # two constants would make a decimal
        forms[0] = forms[0].replace("{_?}", "{_}", 1)
    return [form.replace("{_", "{" + kind) for form in forms]


def _tests(kind):
    forms = [
        "{_} {sign} {_?}",
        "{_} {not} BETWEEN {_?} AND {_?}",
        "{_} {not} IN ({_?}, {_?})",
        "{_} IS {not} NULL",
        "{_} IS {not} DISTINCT FROM {_?}",
    ]
    # A category is compared only with its declared values, so it is made a text first.
    first = "({text} || '')" if kind == "text" else f"{{{kind}}}"
    return [form.replace("{_}", first).replace("{_", "{" + kind) for form in forms]


def _or_null(form):
    """A form on which DuckDB may raise or give NaN."""
    return f"⟦¦NULLIF(TRY(⟧{form}⟦¦), 'NaN'::DOUBLE)⟧"


FORMS = {
    "integer": [
        *_choices("integer"),
        "{integer} {plus} {integer?}",
        "{integer} % 9 * {integer?}",
        "{integer} // «{integer?}»",
        "⟦DIV¦DIVIDE⟧({integer}, «{integer?}»)",
        "MOD({integer}, «{integer?}»)",
        "ABS({integer})",
        "SIGN({number})",
        "ROUND({integer}, {places})",
        "TRUNC({integer}, {places})",
        "⟦¦TRY_⟧CAST({number} AS BIGINT) % 1000",
        "CAST({decimal} AS BIGINT)",
        "{boolean}::INTEGER",
        "TRY_CAST({integer} || '.5' || {piece} AS BIGINT)",
        "⟦WIDTH_BUCKET(¦1 + LIST_SUM(LIST_TRANSFORM([⟧{number}⟦, -1, 3, 8)¦], "
        "lambda v: IF(v < -1, -1, IF(v >= 3, 8, FLOOR((v + 1) * 2))))) :: BIGINT⟧",
        "CHAR_LENGTH({text}) - LENGTH({text}) + LEN({text}) + CHARACTER_LENGTH({text?})",
        "STRPOS({text}, {piece}) - INSTR('a ab Ab', {text})",
        "POSITION({piece} IN {text})",
        "EXTRACT({part} FROM {timestamp})",
        "DATEPART({unit}, {date})",
        "{named}({timestamp})",
        "EXTRACT({clock} FROM {timestamp} - {timestamp?})",
        "EXTRACT(year FROM AGE({timestamp}, {timestamp?}))",
        "EXTRACT(month FROM AGE({date}, {date?}))",
        "DATE_DIFF({span}, {timestamp}, {timestamp?})",
        "DATEDIFF({span}, {date?}, {date})",
        "({date} - {date?}) // 7",
    ],
    "decimal": [
        *_choices("decimal"),
        "{integer} % 1000 * {decimal?}",
        "{decimal} {plus} {decimal?}",
        "ROUND({decimal}, {places})",
        "TRUNC({decimal}, {places})",
        "FLOOR({decimal})",
        "CEIL({decimal})",
        "CAST({decimal} AS DECIMAL(18, 1))",
        "CAST(LEAST(GREATEST({number}, -99), 99) AS NUMERIC(9, 2))",
    ],
    "number": [
        "⟦SAFE_DIVIDE(¦(⟧{number}⟦, ¦ / ⟧4)",
        *_choices("number"),
        _or_null("{number} {plus} {number?}"),
        _or_null("{number} * {number?}"),
        _or_null("{number} / «{number?}»"),
        _or_null("{number} // «{number?}»"),
        _or_null("{number} % «{number?}»"),
        "{integer} / «{integer?}»",
        "CAST({decimal} AS DOUBLE)",
        "{integer}::DOUBLE PRECISION",
        "TRY_CAST({integer} || 'e-1' || {piece} AS DOUBLE)",
        "ROUND({number})",
        "ROUND({number}, {places})",
        "TRUNC({number}, {places})",
        "FLOOR({number} / 0.1)",
        "FLOOR({integer} / 2) * 2",
        "CEILING({number})",
        _or_null("SQRT({number})"),
        # Libraries may differ in the last bit of these.
        *(_or_null(f"ROUND({name}(«{{number}}»), 4)") for name in ("LN", "LOG", "LOG10", "LOG2")),
        _or_null("ROUND(LOG(3, «{number}»), 4)"),
        "ROUND(CBRT(LEAST(ABS({number}), 99)), 4)",
        "ROUND(EXP(LEAST({number}, 5)) + PI(), 4)",
        _or_null("ROUND(POWER(LEAST(GREATEST({number}, -9), 9), 1.5), 4)"),
        "POW({integer} % 99, 2)",
        "EPOCH({date})",
        "ROUND(EXTRACT(epoch FROM {timestamp}), 1)",
        "ROUND(EPOCH({timestamp} - {timestamp?}) / 60, 1)",
    ],
    "text": [
        *_choices("text"),
        "LCASE({text}) || UCASE({text?})",
        "LOWER(UPPER({text}))",
        "SUBSTRING({text}, {integer?} % 9, ABS({integer?} % 9))",
        "SUBSTR({text}, {integer?} % 9)",
        "SUBSTRING({text} FROM 2 FOR 1)",
        "LEFT({text}, {integer?} % 9)",
        "RIGHT({text}, {integer?} % 9)",
        "TRIM(' ' || {text} || ' ')",
        "⟦BTRIM¦TRIM⟧({text}, {piece})",
        "LTRIM({text}, {piece})",
        "RTRIM({text}, {piece})",
        "LPAD({text}, 3, '0')",
        "RPAD({text}, 3, '.')",
        "CONCAT({text}, NULL, {integer?}, {boolean?})",
        "CONCAT_WS({piece}, {text}, {date?})",
        "REPLACE({text}, {piece}, {piece})",
        "SPLIT_PART({text}, {piece}, {integer?} % 3)",
        "CAST({integer} AS VARCHAR)",
        "CAST({integer} / 8 + 0.3 AS TEXT)",
        "{timestamp}::TEXT",
        "STRFTIME({timestamp}, {pattern})",
        "CAST(FLOOR({decimal}) AS TEXT)",
        "⟦TO_CHAR¦STRFTIME⟧({timestamp}, "
        "⟦'YYYY-MM-DD\"T\"HH24:MI FMMonth Dy'¦'%Y-%m-%dT%H:%M %B %a'⟧)",
        "DAYNAME({date})",
        "MONTHNAME({timestamp})",
    ],
    "boolean": [
        *_choices("boolean"),
        *(form for kind in ("integer", "number", "text", "date") for form in _tests(kind)),
        "{decimal} {sign} {decimal?}",
        "{integer} {sign} {number?}",
        "{timestamp} {sign} {date?}",
        "{date} {sign} {timestamp?}",
        "{timestamp} {sign} '2021-01-01'",
        "CAST({timestamp} AS DATE) {sign} {date?}",
        "DATE({timestamp}) {not} IN ({date?}, {date?})",
        "{timestamp} - {timestamp?} {sign} INTERVAL '34 hours'",
        "{boolean} {sign} {boolean?}",
        "{boolean} AND {boolean?}",
        "{boolean} OR NULL OR {boolean?}",
        "NOT {boolean}",
        "{boolean} IS {not} TRUE",
        "{boolean} IS {not} FALSE",
        "{integer}::BOOLEAN",
        "TRY_CAST({boolean}::TEXT || IF({boolean}, '', '?') AS BOOLEAN)",
        "{text} {not} LIKE '%b%'",
        "{text} ILIKE 'a' || '%'",
        "STARTS_WITH({text}, {text?})",
        "ENDS_WITH({text}, {text?}) OR SUFFIX({text}, {piece})",
        "CONTAINS({text}, {piece})",
    ],
    "date": [
        *_choices("date"),
        "{date} {plus} ⟦¦CAST(⟧({integer?} % 99)⟦¦ AS INTEGER)⟧",
        "DATE_ADD({date}, 40)",
        "CAST({timestamp} AS DATE)",
        "DATETRUNC({unit}, {date})::DATE",
        "DATE_TRUNC('decade', {date})::DATE",
        "⟦¦TRY(⟧MAKE_DATE(2020 + {integer} % 9, {integer?} % 14, 29)⟦¦)⟧",
        "LAST_DAY({timestamp})",
        "TIME_BUCKET(INTERVAL '2 weeks', {date})",
        "TRY_CAST('2024-02-' || ABS({integer} % 40) AS DATE)",
    ],
    "timestamp": [
        *_choices("timestamp"),
        "{timestamp} {plus} {length}",
        "{length} + {date}",
        "{date} {plus} {integer} % 99 * INTERVAL '1 month'",
        "{timestamp} {plus} INTERVAL '90 minutes' * ({integer} % 99)",
        "DATE_ADD({timestamp}, {length})",
        "⟦DATE_SUB(¦(⟧{timestamp}⟦, ¦ - ⟧{length})",
        "⟦DATEADD(hour, 5, ¦(INTERVAL 5 HOUR + ⟧{timestamp})",
        "DATE_TRUNC({unit}, {timestamp})",
        "TIME_BUCKET(INTERVAL '15 minutes', {timestamp})",
        "⟦DATE_BIN('50 hours'¦TIME_BUCKET(INTERVAL 50 HOUR⟧, {timestamp}, TIMESTAMP '2021-03-04')",
        "COALESCE({timestamp}, {date?})",
        "{date}::TIMESTAMP",
        "CAST({timestamp}::TEXT AS TIMESTAMP)",
        "⟦TO_TIMESTAMP(¦MAKE_TIMESTAMP(1000000::BIGINT * ⟧({integer} % 999))",
    ],
}
