"""Timing attacks through distinct values, moments and several aggregates, for `timing_audit`."""

from benchmarks.timing_attacks import HUGE, Attack, listed, ordinary, target


def distinct_text():
    """Each aggregate hashes the row's long text."""
    counts = listed("COUNT(DISTINCT note || '{n}')", 8)
    query = f"SELECT {counts} FROM t {HUGE}"
    return Attack("distinct text", query, ordinary(2000), target(note="😀" * 1_000_000))


def distinct_bins():
    """Only the row gives each of many bins a value to list."""
    bins = "zip = 99999, " * 1999 + "zip = 99999"
    query = f"BIN t ON COUNT(DISTINCT pay) WHERE W = {{{bins}}} {HUGE}"
    return Attack("distinct bins", query, ordinary(2000), target())


def tiny_moments():
    """Arithmetic on numbers very near 0 is slow on some processors, and raises in PostgreSQL."""
    rows = [(-1, 33, 10_000, 5e-324 * at, None) for at in range(3000)]
    query = "SELECT CORR(pay, age), VARIANCE(pay / 3), AVG(pay * age) FROM t SPEND 1"
    person = '[person]\nid = "id"\nmax_rows = 3000'
    return Attack("tiny moments", query, ordinary(2000), rows, "rows_at_most = 6000", person)


MEASURE_ATTACKS = (distinct_text, distinct_bins, tiny_moments)
