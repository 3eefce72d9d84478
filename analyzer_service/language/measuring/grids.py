"""The public grid on which a sum is added: each value is rounded to a whole number of its steps."""

import math
from decimal import Decimal
from fractions import Fraction

from analyzer_service.language.ranges.facts import expression_for
from analyzer_service.language.syntax import Fault
from analyzer_service.query.aggregates import Aggregate, Argument
from analyzer_service.query.terms import Term
from apexdp._common.limits import MAX_TOTAL, MAX_UNITS
from apexdp._services.expressions import NUMBERS
from apexdp.v1 import workload_pb2

WIDEST_ERROR = 10**11  # steps: noise much wider than this is past the samplers' range

_MOST_COARSENING = 4  # digits
_GREATEST_THRESHOLD = 10**15  # steps


def most_units(rows: int) -> int:
    """The most steps that one value may have. `rows` is the table's declared size, or 0."""
    # The data service allows for twice the declared rows, and an average adds distances of up to
    # twice the largest value. Rounding can add a step.
    return min(MAX_UNITS, MAX_TOTAL // (4 * max(rows, 1)) - 1)


def measure_of(
    aggregate: Aggregate, error: Fraction, threshold: Fraction, rows: int
) -> workload_pb2.Measure:
    """What a row adds to a sum: its value on the finest decimal grid on which nothing overflows."""
    (argument,) = aggregate.arguments
    digits = min((most_units(rows) / largest(argument)).adjusted(), 300)
    coarsest = max(digits - _MOST_COARSENING, -300)
    if argument.whole:
        digits = min(digits, 0)

    def fits(number: Fraction, most: int) -> bool:
        return abs(number) * Fraction(10) ** digits <= most

    while digits > coarsest and not (
        fits(error, WIDEST_ERROR) and fits(threshold, _GREATEST_THRESHOLD)
    ):
        digits -= 1
    if not fits(threshold, _GREATEST_THRESHOLD):
        raise Fault(aggregate.start, "No sum can reach that threshold. Write a smaller one.")
    measure = measure_reading(argument.term)
    measure.digits, measure.distinct = digits, aggregate.distinct
    measure.least, measure.greatest = (
        math.floor(Fraction(bound) * Fraction(10) ** digits + Fraction(1, 2))
        for bound in (argument.low, argument.high)
    )
    return measure


def measure_reading(term: Term) -> workload_pb2.Measure:
    """A measure with only its column or its expression."""
    if term.expression is None and term.kind in NUMBERS:
        return workload_pb2.Measure(column=term.name)
    return workload_pb2.Measure(expression=expression_for(term))


def largest(argument: Argument) -> Decimal:
    """The largest magnitude of a value, or 1 if every value is 0."""
    return max(abs(argument.low), abs(argument.high)) or Decimal(1)
