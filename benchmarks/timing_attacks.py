"""Queries that try to make one row or person show in a running time, for `timing_audit`."""

from bisect import bisect_left
from typing import NamedTuple

import duckdb

from apexdp._services.workload import Axis
from data_service.engines.loaded.scan_plans import ScanPlanner
from tests.compiling import bin_query

# By name: the column's type in a database, and its description.
COLUMNS = {
    "id": ("bigint", None),
    "age": ("bigint", 'type = "integer", min = 0, max = 100'),
    "zip": ("bigint", 'type = "integer", min = 0, max = 99999'),
    "pay": ("double precision", 'type = "number", min = 0, max = 200000'),
    "note": ("text", 'type = "text"'),
}
HUGE = "ERROR 1e12"  # so large an error makes a query almost free


class Attack(NamedTuple):
    name: str
    query: str  # about the dataset t
    rows: list  # of both tables
    target: list  # the rows that only one of the tables has
    top: str = ""  # settings of the dataset file
    more: str = ""
    in_place: bool = True  # whether it also works on a table in an external database


def ordinary(count):
    return [
        (
            at,
            18 + at * 31 % 73,
            10_000 + at % 50,
            float(at * 7919 % 200_000),
            f"seen in ward {at % 9}",
        )
        for at in range(count)
    ]


def target(zip_=99999, pay=5.0, note="seen in ward 1"):
    return [(-1, 33, zip_, pay, note)]


def listed(template, count):
    return ", ".join(template.format(n=n) for n in range(count))


def top_one(bins):
    return bin_query(bins, f"ORDER BY COUNT(*) LIMIT 1 {HUGE}")


def stripes():
    """The row adds a run of points to each copy of a bin, in case a limit on runs shows."""
    bins = "age % 2 = 0 OR zip = 99999, " * 16_383 + "zip >= 0 AND HISTOGRAM(pay, 0, 200192, 391)"
    return Attack("stripes", top_one(bins), ordinary(20_000), target())


def time_limit():
    """If the response time falls between the two run times, the row could decide the outcome."""
    return long_text()._replace(name="time limit", top="response_seconds = 0.1")


def long_text():
    bins = listed("note LIKE '%a_b{n}%'", 12)
    return Attack("long text", top_one(bins), ordinary(2000), target(note="a" * 2_000_000))


def known_start():
    """The patterns fail at once on every other text."""
    bins = listed("note LIKE 'a%" + "a_" * 20 + "b{n}%'", 3)
    return Attack("known start", top_one(bins), ordinary(2000), target(note="a" * 500_000))


def letter_case():
    bins = listed("UPPER(LOWER(note)) LIKE '{n}'", 5)
    return Attack("letter case", top_one(bins), ordinary(2000), target(note="ß" * 1_000_000))


def growing_text():
    """Each character of the row's text is replaced by eight wide ones, and then searched."""
    bins = listed("STRPOS(REPLACE(note, 'a', '😀😀😀😀😀😀😀😀'), '😀😀x{n}😀') > 0", 2)
    return Attack("growing text", top_one(bins), ordinary(2000), target(note="a" * 2_000_000))


def many_pieces():
    bins = listed("SPLIT_PART(note, ',', -1 - {n}) = 'x'", 5)
    return Attack("many pieces", top_one(bins), ordinary(2000), target(note="," * 2_000_000))


def long_trim():
    """Only the row's text starts with the last of the characters to remove."""
    characters = "".join(chr(0x10005 + 256 * at) for at in range(100))
    bins = listed(f"LTRIM(note, '{characters}') = '{{n}}' OR RTRIM(note, '{characters}') = ''", 2)
    note = characters[-1] * 1_000_000
    return Attack("long trim", top_one(bins), ordinary(2000), target(note=note))


def untaken_branch():
    """Only the row reaches the slow branch, in case the others skip it."""
    slow = "STRFTIME(TO_TIMESTAMP(pay), '%A %d %B %Y {n}')"
    query = top_one(listed(f"CASE WHEN zip = 99999 THEN {slow} END > 'a'", 20))
    return Attack("untaken branch", query, ordinary(20_000), target())


def failing_casts():
    """Only the row has values that no cast or function can take."""
    tests = "CAST(note AS DATE) + {n} > '2020-01-01' OR LN(pay) + CAST(pay * 1e9 AS BIGINT) > {n}"
    rows = [(at, 30, 10_000, 1.0 + at, "2020-02-28") for at in range(2000)]
    return Attack("failing casts", top_one(listed(tests, 20)), rows, target(pay=-1e300, note="x"))


def alignment():
    """An alignment takes a step for each character of the longest text in its batch."""
    bins = ", ".join(f"SMITH_WATERMAN(note, note, '{x}') > 0.5" for x in ("characters", "2grams"))
    return Attack(
        "alignment", top_one(bins), ordinary(2000), target(note="ab" * 128), in_place=False
    )


def remembered_scores():
    """The row makes 2^16 + 1 different texts, which would overflow a cache of 2^16 scores."""
    rows = [(at, 30, 10_000, 5.0, f"{at:x}") for at in range(2**16)]
    bins = listed("EDIT(note, 'x{n}') > 0.5", 4)
    return Attack("remembered scores", top_one(bins), rows, target(note="new"), in_place=False)


def scan_method():
    """The row raises the estimate of different values past where a scan changes its method."""

    axis = Axis("pay", "number_edges", [float(edge) for edge in range(0, 200_001, 20_000)])

    def too_many(values):
        counting = f"SELECT approx_count_distinct(range::DOUBLE) FROM range({values})"
        planner = ScanPlanner({}, 500_000, {"pay": duckdb.sql(counting).fetchall()[0][0] + 1})
        return planner.plan([axis]).cuts != [None]

    values = bisect_left(range(2**18), True, key=too_many) - 1
    rows = [(at, 30, 10_000, float(at % values), None) for at in range(500_000)]
    query = bin_query("HISTOGRAM(pay, 0, 200000, 20000)", HUGE)
    return Attack("scan method", query, rows, target(pay=float(values)))


def outlier():
    """An engine may group small whole numbers in an array, unless one is far from the others."""
    rows = [(at, at % 97, at * 7919 % 1000, 5.0, None) for at in range(1_000_000)]
    query = bin_query("HISTOGRAM(age, 0, 100, 50) AND HISTOGRAM(zip, 0, 1000, 500)", HUGE)
    return Attack("outlier", query, rows, target(zip_=10**15))


def empty_quantiles():
    bins = "zip = 99999, " * 1999 + "zip = 99999"
    query = f"BIN t ON MEDIAN(age) WHERE W = {{{bins}}} {HUGE}"
    return Attack("empty quantiles", query, ordinary(2000), target())


def unreached_tests():
    """Only the row gets past the first test of each bin."""
    bins = listed("zip = 99999 AND (age = {n} OR pay > {n})", 3000)
    return Attack("unreached tests", top_one(bins), ordinary(2000), target())


def busy_person():
    rows = [(-1, 33, 10_000, float(at), f"visit {at}") for at in range(3000)]
    bins = listed("note LIKE '%t {n}_'", 30)
    person = '[person]\nid = "id"\nmax_rows = 3000'
    return Attack("busy person", top_one(bins), ordinary(2000), rows, "rows_at_most = 6000", person)


ATTACKS = (
    stripes,
    time_limit,
    long_text,
    known_start,
    letter_case,
    growing_text,
    many_pieces,
    long_trim,
    untaken_branch,
    failing_casts,
    alignment,
    remembered_scores,
    scan_method,
    outlier,
    empty_quantiles,
    unreached_tests,
    busy_person,
)
