"""A query's HAVING, LIMIT, ERROR and CONFIDENCE, checked and turned into rows."""

from decimal import Decimal

from analyzer_service.language import syntax
from analyzer_service.language.syntax import Amount, Fault
from apexdp._limits import MAX_BINS, MAX_ROWS, MIN_BETA
from apexdp.v1 import query_pb2, schema_pb2

_DEFAULT_CONFIDENCE = 0.95


def goal_of(query: syntax.BinQuery, dataset: schema_pb2.Dataset) -> query_pb2.Goal:
    _require_count(query.aggregate)
    error, confidence = query.accuracy
    goal = query_pb2.Goal(error=_rows(error, dataset), confidence=_confidence(confidence))
    if goal.error <= 0:
        raise Fault(error.start, "ERROR must be above 0: no private answer is exact.")
    if having := query.having:
        _require_count(having.aggregate)
        if having.operator != ">":
            raise Fault(having.aggregate.end, "HAVING takes only >, as in HAVING COUNT(*) > 100.")
        goal.threshold = _rows(having.threshold, dataset)
    if ranking := query.ranking:
        if having:
            raise Fault(
                ranking.start, "No accuracy is defined for HAVING with LIMIT. Ask for one of them."
            )
        _require_count(ranking.aggregate)
        if not ranking.descending:
            raise Fault(ranking.start, "Only the highest counts can be chosen. Write DESC.")
        limit = ranking.limit
        if limit.percent or limit.number < 1 or limit.number != int(limit.number):
            raise Fault(limit.start, "LIMIT must be a whole number of bins, 1 or more.")
        goal.limit = min(int(limit.number), MAX_BINS)
    return goal


def _require_count(node: syntax.Node) -> None:
    if not isinstance(node, syntax.Call) or node.function != "COUNT" or node.arguments:
        raise Fault(node.start, "Expected COUNT(*) here.")


def _rows(amount: Amount, dataset: schema_pb2.Dataset) -> float:
    if amount.percent and not dataset.HasField("rows"):
        raise Fault(
            amount.start,
            f"The size of {dataset.name} is private, so a share of it is unknown. Give a number "
            "of rows.",
        )
    rows = amount.number * dataset.rows / 100 if amount.percent else amount.number
    if abs(rows) > MAX_ROWS:
        raise Fault(amount.start, f"This is more than {MAX_ROWS:.0e}. Write a smaller number.")
    return float(rows)


def _confidence(amount: Amount | None) -> float:
    if amount is None:
        return _DEFAULT_CONFIDENCE
    confidence = float(amount.number / (100 if amount.percent else Decimal(1)))
    if not 0.5 < confidence <= 1 - MIN_BETA:
        raise Fault(
            amount.start,
            f"CONFIDENCE must be above 0.5 and at most 1 - {MIN_BETA}, such as 0.95 or 95%.",
        )
    return confidence
