"""The table of SQL's functions of one row, and the reasons why others are refused."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rapidfuzz.distance import OSA

from analyzer_service.language.rows.builders import (
    casts,
    conditions,
    formats,
    numbers,
    texts,
    times,
)
from analyzer_service.language.rows.operands import Operand, constant
from analyzer_service.language.syntax import Call, Fault
from analyzer_service.query.aggregates import AGGREGATE_KINDS, AGGREGATE_NAMES, WINDOW_NAMES
from apexdp._common.limits import MAX_TERM_PARTS
from apexdp._errors import excerpt
from apexdp._services.expressions import MEASURES
from apexdp._services.expressions.signatures import MOST_JOINED
from apexdp.v1 import workload_pb2 as pb

GENERATORS = ("HISTOGRAM", "PREFIX", "VALUES")


class Function(NamedTuple):
    """An SQL function or operator."""

    usage: str  # how errors tell the analyst to write it. {} stands for its name
    build: Callable[..., Operand]
    counts: range  # how many arguments it takes


def _named(
    names: str, usage: str, build: Callable[..., Operand], *counts: int
) -> dict[str, Function]:
    """The entries for a function's names. `counts` are its fewest and its most arguments."""
    function = Function(usage, build, range(counts[0], counts[-1] + 1))
    return dict.fromkeys(names.split(","), function)


_MANY = MAX_TERM_PARTS
_PART_FUNCTIONS = {
    **{name.upper(): name for name in ("year", "quarter", "month", "hour", "minute", "second")},
    **{name.upper(): name for name in ("isodow", "isoyear", "yearweek", "decade", "century")},
    **{name.upper(): name for name in ("epoch", "millisecond", "microsecond", "millennium")},
    "WEEK,WEEKOFYEAR": "week",
    "DAY,DAYOFMONTH": "day",
    "DAYOFWEEK,WEEKDAY": "dow",
    "DAYOFYEAR": "doy",
}
_OF_A_NUMBER = ("SQRT", "CBRT", "LN", "LOG10", "LOG2", "EXP")
_BOTH_ENDS = (pb.FUNCTION_LTRIM, pb.FUNCTION_RTRIM)

# Each row has the names, the usage, the builder, and the fewest and most arguments.
# fmt: off
_TABLE: list[tuple[str, str, Callable[..., Operand], *tuple[int, ...]]] = [
    # Conditions and choices
    ("CASE", "CASE WHEN condition THEN value ELSE value END", conditions.case, 3, _MANY),
    ("IF,IFF,IIF", "{}(condition, value, otherwise)", conditions.case, 3),
    ("COALESCE", "{}(value, otherwise)",
     partial(conditions.one_of, pb.FUNCTION_COALESCE), 1, _MANY),
    ("IFNULL,NVL", "{}(value, otherwise)", partial(conditions.one_of, pb.FUNCTION_COALESCE), 2),
    ("NULLIF", "{}(value, other)", conditions.null_if, 2),
    ("LEAST", "{}(value, other)", partial(conditions.one_of, pb.FUNCTION_LEAST), 1, _MANY),
    ("GREATEST", "{}(value, other)", partial(conditions.one_of, pb.FUNCTION_GREATEST), 1, _MANY),
    ("IS DISTINCT FROM", "value {} other", conditions.distinct, 2),
    ("IS TRUE", "condition {}", partial(conditions.has_truth, True), 1),
    ("IS FALSE", "condition {}", partial(conditions.has_truth, False), 1),
    ("CAST", "CAST(value AS type)", casts.cast, 2, 3),
    # Numbers
    ("+", "number + number, date + days, or time + INTERVAL '1 day'",
     partial(times.operation, "+"), 2),
    ("-", "number - number, or date - date", partial(times.operation, "-"), 2),
    *((sign, "number {} number", partial(times.operation, sign), 2) for sign in "*/%"),
    ("//", "integer // integer", numbers.divided, 2),
    ("DIV", "{}(number, number)", numbers.quotient, 2),
    ("SAFE_DIVIDE", "{}(number, number)", lambda a, b: numbers.calculate(a, "/", b), 2),
    ("MOD", "{}(number, number)", lambda a, b: numbers.calculate(a, "%", b), 2),
    ("ABS", "{}(number)", numbers.absolute, 1),
    ("SIGN", "{}(number)", numbers.sign_of, 1),
    ("ROUND", "{}(number, 2)", partial(numbers.rounded, pb.FUNCTION_ROUND), 1, 2),
    ("TRUNC", "{}(number, 2)", partial(numbers.rounded, pb.FUNCTION_ROUND_TO_ZERO), 1, 2),
    ("FLOOR", "{}(number)", partial(numbers.to_whole, pb.FUNCTION_FLOOR), 1),
    ("CEIL,CEILING", "{}(number)", partial(numbers.to_whole, pb.FUNCTION_CEIL), 1),
    *((name, "{}(number)", numbers.plain(pb.Function.Value(f"FUNCTION_{name}")), 1)
      for name in _OF_A_NUMBER),
    ("LOG", "LOG(number), or LOG(base, number)", numbers.logarithm, 1, 2),
    ("POWER,POW", "{}(number, exponent)", numbers.power, 2),
    ("PI", "PI()", numbers.pi, 0),
    ("WIDTH_BUCKET", "{}(number, from, to, buckets)", numbers.bucket, 4),
    # Texts
    ("LOWER,LCASE", "{}(text)", texts.plain(pb.FUNCTION_LOWER), 1),
    ("UPPER,UCASE", "{}(text)", texts.plain(pb.FUNCTION_UPPER), 1),
    ("LENGTH,LEN,CHAR_LENGTH,CHARACTER_LENGTH", "{}(text)", texts.plain(pb.FUNCTION_LENGTH), 1),
    ("LIKE", "text {} 'pattern'", texts.like, 2),
    ("ILIKE", "text {} 'pattern'", texts.like_in_any_case, 2),
    ("SUBSTRING,SUBSTR", "{}(text, start, length)",
     partial(texts.cut, pb.FUNCTION_SUBSTRING), 2, 3),
    ("LEFT", "{}(text, length)", partial(texts.cut, pb.FUNCTION_LEFT), 2),
    ("RIGHT", "{}(text, length)", partial(texts.cut, pb.FUNCTION_RIGHT), 2),
    ("TRIM,BTRIM", "{}(text, 'characters')", partial(texts.trimmed, _BOTH_ENDS), 1, 2),
    ("LTRIM", "{}(text, 'characters')", partial(texts.trimmed, _BOTH_ENDS[:1]), 1, 2),
    ("RTRIM", "{}(text, 'characters')", partial(texts.trimmed, _BOTH_ENDS[1:]), 1, 2),
    ("LPAD", "{}(text, 5, '0')", partial(texts.padded, pb.FUNCTION_RIGHT), 2, 3),
    ("RPAD", "{}(text, 5, '0')", partial(texts.padded, pb.FUNCTION_LEFT), 2, 3),
    ("||", "text || text", texts.joined, 2),
    ("CONCAT", "{}(text, text)", texts.concatenated, 1, MOST_JOINED),
    ("CONCAT_WS", "{}('separator', text, text)", texts.separated, 2, MOST_JOINED),
    ("REPLACE", "{}(text, 'old', 'new')", texts.replaced, 3),
    ("STRPOS,INSTR", "{}(text, 'part')", texts.plain(pb.FUNCTION_POSITION), 2),
    ("CONTAINS", "{}(text, 'part')", texts.contains, 2),
    ("STARTS_WITH", "{}(text, 'start')", texts.plain(pb.FUNCTION_STARTS_WITH), 2),
    ("ENDS_WITH,SUFFIX", "{}(text, 'end')", texts.plain(pb.FUNCTION_ENDS_WITH), 2),
    ("SPLIT_PART", "{}(text, 'separator', 1)", texts.piece, 3),
    *((name.upper(), "{}(text, text, 'words')", partial(texts.similarity, name), 2, 3)
      for name in MEASURES),
    # Times
    ("EXTRACT", "EXTRACT(hour FROM timestamp)", times.extracted, 2),
    ("DATE_PART,DATEPART", "{}('hour', timestamp)", times.extracted, 2),
    *((names, "{}(time)", partial(times.part, part), 1) for names, part in _PART_FUNCTIONS.items()),
    ("DATE_TRUNC,DATETRUNC", "{}('month', date)", times.truncated, 2),
    ("TIME_BUCKET", "{}(INTERVAL '15 minutes', time)", times.bucket, 2, 3),
    ("DATE_BIN", "{}(INTERVAL '15 minutes', time, origin)", times.bucket, 3),
    ("DATE", "DATE(timestamp)", lambda a: casts.cast(a, constant("date")), 1),
    ("DATE_DIFF,DATEDIFF", "{}('day', earlier, later)", times.difference, 3),
    ("DATE_ADD,DATEADD", "{}(time, INTERVAL '1 day')", times.added, 2, 3),
    ("DATE_SUB", "{}(time, INTERVAL '1 day'), or use DATE_DIFF", times.subtracted, 2),
    ("AGE", "EXTRACT(year FROM AGE(later, earlier))", times.age, 2),
    ("MAKE_DATE", "{}(year, month, day)", times.made, 3),
    ("LAST_DAY", "{}(date)", times.last_day, 1),
    ("TO_TIMESTAMP", "{}(seconds), or CAST(text AS TIMESTAMP)", times.from_epoch, 1),
    ("DAYNAME", "{}(date)", partial(formats.formatted, "%A"), 1),
    ("MONTHNAME", "{}(date)", partial(formats.formatted, "%B"), 1),
    ("STRFTIME", "{}(time, '%Y-%m')", formats.strftime, 2),
    ("TO_CHAR", "{}(time, 'YYYY-MM')", formats.to_char, 2),
]
# fmt: on
FUNCTIONS = {name: function for row in _TABLE for name, function in _named(*row).items()}

# By a function's name and its number of arguments: the argument that is a word such as `month`.
# It needs no quotes, and is never a column.
WORDS = {
    **{(name, 2): 0 for name in ("EXTRACT", "DATE_PART", "DATEPART", "DATE_TRUNC", "DATETRUNC")},
    **{(name, 3): 0 for name in ("DATE_DIFF", "DATEDIFF", "DATE_ADD", "DATEADD")},
    **{(name.upper(), 3): 2 for name in MEASURES},
}

# The functions of other databases that are refused, with the reason.
_LEFT_OUT = {
    name: reason
    for names, reason in {
        "NOW TODAY CURRENT_DATE CURRENT_TIME CURRENT_TIMESTAMP LOCALTIME LOCALTIMESTAMP GETDATE "
        "TRANSACTION_TIMESTAMP CLOCK_TIMESTAMP": "would give the same query another meaning each "
        "time, so its answer could not be reused. Write the day, as in DATE '2024-01-31'",
        "RANDOM RAND SETSEED UUID GEN_RANDOM_UUID": "is not a function of the row, so the same "
        "query would not have one true answer. Choose rows by a column, as in id % 10 = 0",
        "REGEXP_MATCHES REGEXP_MATCH REGEXP_FULL_MATCH REGEXP_LIKE REGEXP_REPLACE REGEXP_EXTRACT "
        "REGEXP_EXTRACT_ALL REGEXP_SUBSTR REGEXP_COUNT REGEXP_INSTR REGEXP_SPLIT_TO_ARRAY": "uses "
        "a regular expression, whose running time could reveal a row. Use LIKE, SPLIT_PART or "
        "REPLACE",
        "STRPTIME TRY_STRPTIME TO_DATE": "is not implemented. CAST reads a text such as "
        "'2024-01-31', and MAKE_DATE takes its parts",
        "TO_NUMBER": "is not implemented. Write CAST(text AS DOUBLE)",
        "LEVENSHTEIN EDITDIST3 JARO_SIMILARITY JARO_WINKLER_SIMILARITY SIMILARITY": "is not "
        "implemented. Use EDIT, JARO or JACCARD",
        "DIV0": "is not implemented. Dividing by 0 gives NULL, so write COALESCE(a / b, 0)",
        "ISNAN": "is not implemented, since NaN is read as NULL. Write IS NULL",
        "SIN COS TAN COT ASIN ACOS ATAN ATAN2 SINH COSH TANH RADIANS DEGREES FACTORIAL GCD LCM "
        "ROUND_EVEN ISINF ISFINITE REVERSE REPEAT INITCAP TRANSLATE ASCII CHR FORMAT PRINTF STRLEN "
        "OCTET_LENGTH STRING_SPLIT STRING_TO_ARRAY MD5 SHA256 HASH TIMEZONE MAKE_TIMESTAMP "
        "MAKE_INTERVAL EPOCH_MS JULIAN": "is not implemented. The manual lists those that are",
    }.items()
    for name in names.split()
}


def left_out(name: str) -> str | None:
    """Why a function of other databases is refused, or None if it is not such a one."""
    return f"{name} {_LEFT_OUT[name]}." if name in _LEFT_OUT else None


def function_of(call: Call) -> Function:
    """The function of one row that a call names. Anything else raises `Fault`."""
    name = call.function
    if name not in FUNCTIONS:
        raise Fault(call.start, _refusal(name))
    if call.distinct or call.filter or call.window:
        clause = "DISTINCT" if call.distinct else "FILTER" if call.filter else "OVER"
        raise Fault(call.start, f"{name} is a function of one row, so it takes no {clause}.")
    return FUNCTIONS[name]


def _refusal(name: str) -> str:
    if name in GENERATORS:
        return f"{name} makes many bins, so only AND can join it."
    if name in AGGREGATE_NAMES or name == "GROUPING":
        return (
            f"{name} is about many rows, but this needs a value of one row. Use it in SELECT, "
            "HAVING or ORDER BY, outside any other aggregate."
        )
    if name in WINDOW_NAMES:
        return (
            f"{name} compares rows with each other, so it works only on the groups of a result. "
            "Use it with OVER, in the SELECT list of a query with GROUP BY."
        )
    known = [*filter(str.isidentifier, FUNCTIONS), *GENERATORS, *AGGREGATE_KINDS, *WINDOW_NAMES]
    slips = 1 + len(name) // 8  # letters that may be wrong, missing, extra or swapped
    close = sorted(each for each in known if OSA.distance(name[:100], each) <= slips)
    fix = f"Did you mean {' or '.join(map(excerpt, close))}?" if close else "The manual lists them."
    return left_out(name) or f"There is no function of this name. {fix}"
