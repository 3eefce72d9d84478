"""Recognizes a HAVING or a LIMIT that has an accuracy promise of its own.

That is one threshold on a count, a sum or an average, or the top k by a count or a sum. Any other
HAVING or LIMIT is only a formula over the noisy result.
"""

from decimal import Decimal

from analyzer_service.language import syntax
from analyzer_service.language.binding.goals import in_own_unit
from analyzer_service.language.syntax import Amount, Comparison, Fault, Literal
from analyzer_service.query.aggregates import Aggregate
from apexdp._common.limits import MAX_BINS
from apexdp.v1 import query_pb2, schema_pb2


def threshold_of(
    having: syntax.Having, by: Aggregate | None, dataset: schema_pb2.Dataset
) -> query_pb2.Goal | None:
    """The threshold of `HAVING by > number`, or None for any other condition."""
    match having.condition:
        case Comparison(operator=">" | ">=" as operator, right=[number]) if by and by.kind in (
            "count",
            "sum",
            "average",
        ):
            if isinstance(number, Literal) and isinstance(number.value, Decimal):
                number = Amount(number.start, number.end, number.value, False)
            if isinstance(number, Amount):
                threshold = in_own_unit(number, by, dataset)
                return query_pb2.Goal(threshold=threshold, or_equal=operator == ">=")
    return None


def top_k_of(query: syntax.Statement, by: Aggregate | None) -> query_pb2.Goal | None:
    """The k of `ORDER BY by DESC LIMIT k`, or None for any other limit."""
    limit = query.limit
    if not (limit and limit.rows and by and by.kind in ("count", "sum")):
        return None
    if limit.offset or not query.ordering[0].descending:
        return None
    k = limit.rows
    if k.percent or k.number < 1 or k.number != int(k.number):
        raise Fault(k.start, "LIMIT must be a whole number of bins, 1 or more.")
    return query_pb2.Goal(limit=min(int(k.number), MAX_BINS))


def check_within(within: Amount | None, by: Aggregate | None, reported: Aggregate | None) -> None:
    """Refuse a WITHIN where one measurement both chooses the groups and gives the whole answer."""
    if within and by and (reported is None or (reported == by and by.kind == "average")):
        raise Fault(within.start, "Here ERROR already applies to choosing the groups. Drop WITHIN.")
