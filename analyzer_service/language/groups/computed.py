"""Lists the groups of an expression, such as FLOOR(age / 10), from the values that it can have.

A group holds every row that has its key, even a row whose columns are outside the schema. Where
that is exactly a range of one column, or a CASE's conditions, the bin is written so. The engine
then counts it without the expression, and the ledger sees which rows it leaves alone.
"""

import math
from collections import defaultdict
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from analyzer_service.language.groups.generators import Bins, Bounds
from analyzer_service.language.groups.limits import too_many
from analyzer_service.language.ranges import monotone, samples
from analyzer_service.language.ranges.arguments import decimal_near
from analyzer_service.language.ranges.clamping import column_term
from analyzer_service.language.ranges.extents import ENDS, Extent, contains
from analyzer_service.language.ranges.facts import expression_for
from analyzer_service.language.ranges.inference import Inference, Reading
from analyzer_service.language.ranges.messages import brief
from analyzer_service.language.rows.builder import folded
from analyzer_service.language.rows.predicates import rows_where
from analyzer_service.language.syntax import Call, Fault, Literal, Node
from analyzer_service.query.conditions import (
    EVERY_ROW,
    NO_ROW,
    RowSet,
    Within,
    complement,
    joined,
    size,
    within,
)
from analyzer_service.query.terms import Term, as_instant, constant_at
from apexdp._common.limits import MAX_BINS
from apexdp._common.schema import Constant
from apexdp._common.spelling import constant_text
from apexdp._services.expressions import TEXTS, TIMES, Cells, calendar
from apexdp._services.expressions.calendar import DAY
from apexdp._services.values import Key, ValueSet, covered
from apexdp.v1 import workload_pb2 as pb

CLOCK_UNITS = ("hour", "minute", "second")

_NULL = ValueSet((), True)
_EPOCH = datetime(1970, 1, 1)


class Computed(NamedTuple):
    """An expression's groups, the type of their keys, and the rows whose key is NULL."""

    bins: Bins
    kind: str
    null: RowSet


# The rows of each key, in the order of the groups. The key None is NULL.
_Rows = dict[Key | None, RowSet]


def groups_for(node: Node, term: Term, inference: Inference, most: int) -> Computed:
    """The groups of a term for which the schema lists no values. Raises `Fault` if it cannot."""
    rows = _case_rows(node, term, inference)
    if rows is None:
        keys = _keys(node, term, inference, most=most)
        sets = [term.domain.span(key, term.domain.after(key)) for key in keys]
        direct = None if term.day_of else _on_column(term, keys, sets, inference)
        on, sets = direct or (term, [*sets, _NULL])
        rows = {key: within(on, each) for key, each in zip([*keys, None], sets, strict=True)}
    null = rows.pop(None, NO_ROW)
    listed = [*rows.items()]
    kind = "text" if term.kind in TEXTS else term.kind
    if term.whole and all(abs(key) < 2**63 for key in rows if key is not None):
        kind = "integer"
    dates = isinstance(node, Call) and node.function == "DATE_TRUNC" and kind == "timestamp"
    dates = dates and expression_for(term).text not in CLOCK_UNITS
    dates = dates and all(key % DAY == 0 for key, _ in listed if key is not None)

    def value(at: int) -> Constant:
        found = constant_at(term.kind, listed[at][0])
        return found.date() if dates and isinstance(found, datetime) else found

    def make(at: int) -> tuple[str, RowSet]:
        return f"{term.text} = {constant_text(value(at))}", listed[at][1]

    return Computed(Bins(len(listed), make, value), "date" if dates else kind, null)


def extent_of(term: Term, inference: Inference) -> Extent:
    """The values that a term has on the rows that pass WHERE and are within the schema."""
    if source := term.looked_up:
        on = inference.allowed(expression_for(source.on), source.on.kind, inference.facts)
        keys = Cells.listing(source.on.kind, [key for _, key in source.cells]).keys
        cells = Cells.listing(term.kind, [cell for cell, _ in source.cells]).keys
        missing = [] if source.missing is None else [source.missing]
        return Extent.of(term.kind, [*cells[contains(on, keys)], *missing], null=True)
    return inference.extent(expression_for(term), Reading.DECLARED)


def bounds_of(term: Term, inference: Inference) -> Bounds | None:
    """The least and the greatest value of `extent_of`, if it has them."""
    extent = extent_of(term, inference)
    if not (extent.bounded and extent.has_values):
        return None
    if term.kind in TIMES:
        return constant_at(term.kind, extent.low), constant_at(term.kind, extent.high)
    return decimal_near(extent.low, -math.inf), decimal_near(extent.high, math.inf)


def _keys(node: Node, term: Term, inference: Inference, most: int) -> list[Key]:
    """A term's keys: those of a CASE in the order of its branches, and any others sorted."""
    extent = extent_of(term, inference)
    if extent.size > MAX_BINS:
        if inference.work.ran_out:
            raise Fault(node.start, "Listing the values of this is too much work. Simplify it.")
        raise _unlisted(node, term, extent, most=most)
    keys = extent.listed()
    keys = keys[np.isfinite(keys)] if term.kind == "number" else keys
    if (expression := expression_for(term)).function != pb.FUNCTION_CASE:
        return list(keys.tolist())
    branches = inference.branches(expression, Reading.DECLARED, inference.facts)
    left, ordered = dict.fromkeys(keys.tolist()), []
    for branch in branches:
        if branch.size <= MAX_BINS and inference.work.allows(int(branch.size)):
            ordered += [x for x in branch.widened(term.kind).listed().tolist() if x in left]
    return [*dict.fromkeys([*ordered, *left])]


def _unlisted(node: Node, term: Term, extent: Extent, most: int) -> Fault:
    """The error for a term whose values cannot be listed."""
    raw = term.kind == "timestamp" and expression_for(term).function != pb.FUNCTION_TRUNCATE
    if extent.size < math.inf and not raw:
        return too_many(node, most)
    text = brief(term.text)
    if term.kind in TEXTS:
        fix = f"List the texts to count, as in WHERE {text} IN ('a', 'b')"
    elif not extent.bounded:
        ends = "'2020-01-01' AND '2020-12-31'" if term.kind in TIMES else "0 AND 100"
        rounded = "" if extent.whole else f", and group by FLOOR({text})"
        fix = f"Use HISTOGRAM, or bound it as in WHERE {text} BETWEEN {ends}{rounded}"
    elif raw:
        fix = f"Use HISTOGRAM, or DATE_TRUNC('day', {text})"
    else:
        fix = f"Use HISTOGRAM, or round it as in FLOOR({text})"
    return Fault(
        node.start,
        f"The schema lists no values for {term.text}, and taking them from the rows would reveal "
        f"them. {fix}.",
    )


def _case_rows(node: Node, term: Term, inference: Inference) -> _Rows | None:
    """The groups of a CASE that tests one term and gives constants, or else None."""
    if not (isinstance(node, Call) and node.function == "CASE"):
        return None
    values = [folded(each) for each in (*node.arguments[1::2], node.arguments[-1])]
    wanted = {"boolean": bool, "date": date, "timestamp": date}.get(term.kind, Decimal)
    wanted = str if term.kind in TEXTS else wanted
    constants: list[Any] = [each.value for each in values if isinstance(each, Literal)]
    if len(constants) < len(values) or not all(isinstance(x, wanted | None) for x in constants):
        return None
    tests = [rows_where(each, inference.scope) for each in node.arguments[:-1:2]]
    terms = {each.term if isinstance(each, Within) else None for each in tests}
    if len(terms) > 1 or None in terms:
        return None
    left: RowSet = EVERY_ROW
    taken: dict[Key | None, list[RowSet]] = defaultdict(list)
    for test, constant in zip([*tests, EVERY_ROW], constants, strict=True):
        key = None if constant is None else key_of(constant, term.kind)
        taken[key].append(joined(True, [left, test]))
        left = joined(True, [left, complement(test)])
        inference.scope.spend(4 * size(left), node)
    return {key: joined(False, parts) for key, parts in taken.items()}


def _on_column(
    term: Term, keys: list[Key], sets: list[ValueSet], inference: Inference
) -> tuple[Term, list[ValueSet]] | None:
    """A column, with its values that give each key and then NULL. Or None if they are not known."""
    if (expression := term.expression) is None:
        return None
    given, inner = expression.arguments, monotone.input_of(expression)
    if inner.function == pb.FUNCTION_COLUMN:
        on = column_term(inner.text, inference.scope)
        found = monotone.sources(expression, on.kind, [*sets, _NULL], work=inference.work)
        return (on, found) if found else None
    if not given or given[0].function != pb.FUNCTION_COLUMN:
        return None
    on = column_term(given[0].text, inference.scope)
    if expression.function == pb.FUNCTION_FORMAT:
        return _formatted(expression, on, keys, inference=inference)
    if expression.function == pb.FUNCTION_COALESCE and given[1].function == pb.FUNCTION_TEXT:
        filler = given[1].text
        filled = [x._replace(null=key == filler) for key, x in zip(keys, sets, strict=True)]
        return on, [*filled, ValueSet(())]
    return None


def _formatted(
    expression: pb.Expression, on: Term, keys: list[Key], inference: Inference
) -> tuple[Term, list[ValueSet]] | None:
    """`_on_column` for a time written by a pattern that starts with its year, such as '%Y-%m'."""
    extent = extent_of(on, inference)
    if not (expression.text.startswith("%Y") and extent.bounded and keys):
        return None
    # A time in any other year gives another text, so it is enough to try these years.
    day = DAY if on.kind == "timestamp" else 1
    instants = np.array([extent.low, extent.high]) * (DAY // day)
    first, last = (calendar.truncate("year", instants) // (DAY // day)).tolist()
    years = Extent.between(on.kind, first, min(last + 366 * day, ENDS[on.kind][1] - 1), null=False)
    starts = samples.stand_ins(years, [expression], MAX_BINS)
    if starts is None:
        return None
    texts = inference.work.evaluate(expression, {on.name: Cells.of(on.kind, starts)})
    if texts is None:
        return None
    step, ranges = samples.grain(on.kind, [expression]), defaultdict(list)
    for text, start in zip(texts.keys.tolist(), starts.tolist(), strict=True):
        ranges[text].append(ValueSet((start, start + step)))
    return on, [*(covered(ranges[key], 1) for key in keys), _NULL]


def key_of(value: Constant, kind: str) -> Key:
    """A constant as a key of a type."""
    if isinstance(value, date):
        return (as_instant(value) - _EPOCH) // timedelta(microseconds=DAY if kind == "date" else 1)
    return value if isinstance(value, str) else float(value) if kind == "number" else int(value)
