"""Binds ERROR, SPEND, CONFIDENCE, MIN COUNT and WITHIN: checks them and makes them numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from analyzer_service.language import syntax
from analyzer_service.language.binding.aggregates import RANK_KINDS
from analyzer_service.language.syntax import Amount, Fault
from analyzer_service.query.aggregates import Aggregate
from apexdp._common.limits import MAX_ROWS, MIN_BETA
from apexdp._errors import excerpt, nearest
from apexdp.v1 import schema_pb2

_DEFAULT_CONFIDENCE = 0.95
_LEAST_SPEND, _MOST_SPEND = Decimal("1e-9"), Decimal("1e18")
_IN_ROWS = ("count", "distinct", *RANK_KINDS)
_NEED_MIN_COUNT = ("average", "variance", "deviation", "covariance")
_ONLY_BY_SPEND = ("correlation", "slope", "intercept")


class Spend(NamedTuple):
    """A SPEND clause: an ε, or a share of the caller's whole allowance."""

    amount: Fraction
    is_share: bool


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """How accurate a query's answer must be, and how much it may cost."""

    confidence: float
    error: float | None  # of every aggregate, if ERROR gives one number
    errors: Mapping[Aggregate, float]  # if ERROR gives one for each alias
    within: float | None  # the error of the aggregate that chooses groups, if that is not ERROR
    min_count: int  # the least size of a group for which an average must be accurate
    spend: Spend | None

    @property
    def follows_spend(self) -> bool:
        """Whether the query states no error, so that its errors are the least that SPEND buys."""
        return self.error is None and not self.errors

    def error_of(self, aggregate: Aggregate) -> float | None:
        """The error that ERROR gives an aggregate, if it gives one."""
        return self.errors.get(aggregate, self.error)


class Uses(NamedTuple):
    """What a query does with its aggregates, which decides the clauses that it needs."""

    shown: Sequence[Aggregate]  # those to which ERROR applies
    aliases: Mapping[str, Aggregate | None]  # by each item's alias. None for a formula or a key
    chosen_by: Aggregate | None  # the one to which WITHIN applies
    within: Amount | None


def accuracy_of(
    clauses: syntax.Accuracy | None, uses: Uses, dataset: schema_pb2.Dataset
) -> Accuracy:
    """The accuracy that a query asks for, checked against its aggregates."""
    everything = [*uses.shown, *filter(None, [uses.chosen_by])]
    if clauses is None:
        raise Fault(
            everything[0].start,
            "Say how accurate this must be: end the query with its error, as in ERROR 100, or with "
            "what it may cost, as in SPEND 1%.",
        )
    stated = bool(clauses.error or clauses.errors)
    if uses.within and not stated:
        raise Fault(uses.within.start, "SPEND decides every error here. Drop WITHIN.")
    within = None
    if uses.within and uses.chosen_by:
        within = _error(uses.within, uses.chosen_by, dataset)
    error = None
    if clauses.error:
        for aggregate in reversed(uses.shown):  # each must be able to take a percentage
            error = _error(clauses.error, aggregate, dataset)
    errors = _errors_by_alias(clauses.errors, uses, dataset)
    for aggregate in everything if stated else ():
        if aggregate.kind in _ONLY_BY_SPEND:
            raise Fault(
                aggregate.start,
                f"No ERROR can be promised for {aggregate.name}, since that depends on how much "
                "the values vary. Write SPEND in place of ERROR, and read its interval.",
            )
    return Accuracy(
        confidence=_confidence(clauses.confidence),
        error=error,
        errors=errors,
        within=within,
        min_count=_min_count(clauses.min_count, everything, dataset, required=stated),
        spend=_spend(clauses.spend) if clauses.spend else None,
    )


def in_own_unit(amount: Amount, of: Aggregate, dataset: schema_pb2.Dataset) -> float:
    """An amount in the aggregate's unit: rows for a count or a quantile, or else the column's."""
    if of.kind in _IN_ROWS:
        return in_rows(amount, dataset)
    if amount.percent:
        raise Fault(
            amount.start,
            f"A percentage is a share of rows, but {of.name} is not measured in rows. "
            "Give a number.",
        )
    return float(min(max(amount.number, Decimal("-1e308")), Decimal("1e308")))


def in_rows(amount: Amount, dataset: schema_pb2.Dataset) -> float:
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


def _errors_by_alias(
    given: Sequence[tuple[syntax.Name, Amount]], uses: Uses, dataset: schema_pb2.Dataset
) -> dict[Aggregate, float]:
    errors: dict[Aggregate, float] = {}
    aliases, seen = {alias.casefold(): each for alias, each in uses.aliases.items()}, set()
    for name, amount in given:
        if (alias := name.name.casefold()) not in aliases:
            hint = nearest(name.name, uses.aliases) if aliases else "Name the aggregates with AS."
            raise Fault(name.start, f"No aggregate is called {excerpt(name.name)}. {hint}")
        if alias in seen:
            raise Fault(name.start, "This name has two errors. Keep one.")
        if (aggregate := aliases[alias]) is None:
            raise Fault(
                name.start,
                "This is a key or a formula, and only an aggregate can be given an error. Select "
                "the aggregates that it uses under names of their own, and give those.",
            )
        seen.add(alias)
        error = _error(amount, aggregate, dataset)
        errors[aggregate] = min(error, errors.get(aggregate, error))
    for aggregate in uses.shown if given else ():
        if aggregate not in errors:
            raise Fault(
                aggregate.start,
                f"ERROR gives no number for {aggregate.name}. Select it with an alias, and add "
                "that to the list.",
            )
    return errors


def _error(amount: Amount, of: Aggregate, dataset: schema_pb2.Dataset) -> float:
    error = in_own_unit(amount, of, dataset)
    if error <= 0:
        raise Fault(amount.start, "The error must be above 0: no private answer is exact.")
    return error


def _spend(amount: Amount) -> Spend:
    if amount.percent:
        if not _LEAST_SPEND <= amount.number <= 100:
            raise Fault(amount.start, "A share of your allowance is above 0% and at most 100%.")
        return Spend(Fraction(amount.number) / 100, True)
    if not _LEAST_SPEND <= amount.number <= _MOST_SPEND:
        raise Fault(amount.start, "SPEND takes an ε from 1e-9 to 1e18, or a share such as 1%.")
    return Spend(Fraction(amount.number), False)


def _min_count(
    amount: Amount | None,
    aggregates: Sequence[Aggregate],
    dataset: schema_pb2.Dataset,
    *,
    required: bool,
) -> int:
    averages = [each for each in aggregates if each.kind in _NEED_MIN_COUNT]
    if amount is None:
        if averages and required:
            what = "An average" if averages[0].kind == "average" else averages[0].name
            raise Fault(
                averages[0].start,
                f"{what} of few values cannot be accurate. Say for which groups ERROR must hold, "
                "as in ERROR 1 MIN COUNT 5000, or write SPEND in place of ERROR.",
            )
        return 0
    if not required:
        raise Fault(
            amount.start,
            "MIN COUNT qualifies an ERROR. Under SPEND each number has an interval, so drop it.",
        )
    if not averages:
        raise Fault(
            amount.start,
            "MIN COUNT qualifies AVG only, and the likes of VARIANCE. To leave groups out, use "
            "HAVING.",
        )
    least = 2 if any(each.sample for each in averages) else 1
    if (count := int(in_rows(amount, dataset))) < least:
        raise Fault(amount.start, f"MIN COUNT must be {least} or more.")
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
