"""Binds HAVING, LIMIT, ERROR, CONFIDENCE and MIN COUNT: checks them and makes them numbers."""

from dataclasses import dataclass
from decimal import Decimal

from analyzer_service.language import syntax
from analyzer_service.language.binding.aggregates import Aggregate
from analyzer_service.language.syntax import Amount, Fault
from apexdp._common.limits import MAX_BINS, MAX_ROWS, MIN_BETA
from apexdp.v1 import query_pb2, schema_pb2

_DEFAULT_CONFIDENCE = 0.95


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """How accurate a query's answer must be."""

    goal: query_pb2.Goal  # ERROR and CONFIDENCE, with any threshold or limit
    within: float | None  # the error of the aggregate that chooses bins, if that is not ERROR
    min_count: int  # the least size of a group for which an average must be accurate


def accuracy_of(
    query: syntax.Statement,
    *,
    chosen_by: Aggregate | None,
    reported: Aggregate | None,
    dataset: schema_pb2.Dataset,
) -> Accuracy:
    """The accuracy that a query asks for, checked against its aggregates.

    `chosen_by` is the aggregate by which HAVING or LIMIT chooses bins. `reported` is the one whose
    values the answer shows. A query has at least one of them.
    """
    main = reported or chosen_by
    assert main is not None
    if query.accuracy is None:
        raise Fault(
            main.start,
            "Say how accurate this must be: end the query with its error, as in ERROR 100.",
        )
    error, confidence, min_count, *_ = query.accuracy
    goal = query_pb2.Goal(error=_error(error, main, dataset), confidence=_confidence(confidence))
    having, limit, within = query.having, query.limit, None
    if having and limit:
        raise Fault(
            query.ordering[0].by.start,
            "No accuracy is defined for HAVING with LIMIT. Ask for one of them.",
        )
    if having and chosen_by:
        if chosen_by.kind == "quantile":
            raise Fault(
                chosen_by.start,
                "A quantile's error is in ranks, so no threshold on it has an accuracy. Ask for it "
                "in every group.",
            )
        if having.condition.operator not in (">", ">="):
            raise Fault(
                having.condition.left.end, "HAVING takes > or >=, as in HAVING COUNT(*) > 100."
            )
        goal.threshold = _number(having.condition.right[0], chosen_by, dataset)
        goal.or_equal = having.condition.operator == ">="
    if limit and chosen_by:
        if chosen_by.kind not in ("count", "sum"):
            raise Fault(chosen_by.start, "LIMIT ranks by COUNT or SUM only. Leave LIMIT out.")
        if not query.ordering[0].descending:
            raise Fault(query.ordering[0].by.start, "Only the highest can be chosen. Write DESC.")
        k = limit.rows
        if k.percent or k.number < 1 or k.number != int(k.number):
            raise Fault(k.start, "LIMIT must be a whole number of bins, 1 or more.")
        goal.limit = min(int(k.number), MAX_BINS)
    if chosen_by and (clause := having or limit) and clause.within:
        if reported is None or (reported == chosen_by and reported.kind == "average"):
            raise Fault(
                clause.within.start,
                "Here ERROR already applies to choosing the groups. Drop WITHIN.",
            )
        within = _error(clause.within, chosen_by, dataset)
    averages = [each for each in (chosen_by, reported) if each and each.kind == "average"]
    least = _min_count(min_count, averages, dataset)
    return Accuracy(goal=goal, within=within, min_count=least)


def _error(amount: Amount, of: Aggregate, dataset: schema_pb2.Dataset) -> float:
    error = _number(amount, of, dataset)
    if error <= 0:
        raise Fault(amount.start, "The error must be above 0: no private answer is exact.")
    return error


def _number(amount: Amount, of: Aggregate, dataset: schema_pb2.Dataset) -> float:
    """An amount in the aggregate's unit: rows for a count or a quantile, or else the column's."""
    if of.kind in ("count", "quantile"):
        return _rows(amount, dataset)
    if amount.percent:
        raise Fault(
            amount.start,
            f"A percentage is a share of rows, but {of.name} is not measured in rows. "
            "Give a number.",
        )
    return float(min(max(amount.number, Decimal("-1e308")), Decimal("1e308")))


def _rows(amount: Amount, dataset: schema_pb2.Dataset) -> float:
    """An amount as a number of rows. A percentage is of the table's size, which must be public."""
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


def _min_count(
    amount: Amount | None, averages: list[Aggregate], dataset: schema_pb2.Dataset
) -> int:
    if amount is None:
        if averages:
            raise Fault(
                averages[0].start,
                "An average of few values cannot be accurate. Say for which groups ERROR must "
                "hold, as in ERROR 1 MIN COUNT 5000.",
            )
        return 0
    if not averages:
        raise Fault(amount.start, "MIN COUNT qualifies AVG only. To leave groups out, use HAVING.")
    if (count := int(_rows(amount, dataset))) < 1:
        raise Fault(amount.start, "MIN COUNT must be 1 or more.")
    return count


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
