"""What an analyst must know about an answer, beyond its stated accuracy."""

from collections.abc import Collection, Mapping

import numpy as np

from analyzer_service.query.formulas import Column
from analyzer_service.query.layouts import Layout
from analyzer_service.query.tables import Flags, Values
from analyzer_service.results.values import Estimate
from apexdp.v1 import analyzer_pb2

_SHARED_NOISE = (
    "This shares its noise with an earlier answer, so it is no second opinion. If you asked "
    "because that one looked odd, this one misses more often than its confidence says. Ask for "
    "independent noise instead."
)
_TOTALS = (
    "A total adds up the noise of its groups, so it can be off by more than they can. Its "
    "interval allows for that."
)
_SPREADS = (analyzer_pb2.AGGREGATE_KIND_VARIANCE, analyzer_pb2.AGGREGATE_KIND_DEVIATION)
# How notes speak of the aggregates that can be NULL.
_NOUNS = {
    analyzer_pb2.AGGREGATE_KIND_AVERAGE: "an average",
    analyzer_pb2.AGGREGATE_KIND_QUANTILE: "a quantile",
    analyzer_pb2.AGGREGATE_KIND_VARIANCE: "a variance",
    analyzer_pb2.AGGREGATE_KIND_DEVIATION: "a standard deviation",
    analyzer_pb2.AGGREGATE_KIND_COVARIANCE: "a covariance",
    analyzer_pb2.AGGREGATE_KIND_CORRELATION: "a correlation, or its values vary too little",
    analyzer_pb2.AGGREGATE_KIND_SLOPE: "a slope, or its values vary too little",
    analyzer_pb2.AGGREGATE_KIND_INTERCEPT: "an intercept, or its values vary too little",
    analyzer_pb2.AGGREGATE_KIND_MINIMUM: "a minimum",
    analyzer_pb2.AGGREGATE_KIND_MAXIMUM: "a maximum",
}


def about_groups(layout: Layout, estimates: Mapping[Column, Estimate], shown: Flags) -> list[str]:
    """Notes on the rows that are in no group, and on values that are NULL or less accurate."""
    notes = _about_outside(layout, estimates)
    null: dict[str, Flags] = {}
    for column, found in estimates.items():
        notes += found.notes
        if column.description.kind in _SPREADS and (_swamped(found.values) & shown).any():
            notes.append(
                f"Where {column.description.name} is 0, the noise has hidden it. The values may "
                "still vary, by as much as its interval says."
            )
        if noun := _NOUNS.get(column.description.kind):
            null[noun] = null.get(noun, False) | (found.values.null & shown)
    for noun, where in null.items():
        if (count := int(where.sum())) == 1:
            notes.append(f"1 group is too small to have {noun}.")
        elif count:
            notes.append(
                f"{count:,} groups are too small to have {noun.replace(' its ', ' their ')}."
            )
    if layout.totals and not all(map(_is_exact, estimates.values())):
        notes.append(_TOTALS)
    return list(dict.fromkeys(notes))


def _swamped(spread: Values) -> Flags:
    """Where a variance or a deviation is shown as 0, although it may be well above that."""
    assert spread.high is not None
    found: Flags = (spread.keys == 0) & ~spread.null & ~np.isclose(spread.high, 0, atol=1e-3)
    return found


def _is_exact(found: Estimate) -> bool:
    low, high = found.values.low, found.values.high
    return low is None or high is None or bool((np.isclose(low, high) | found.values.null).all())


def _about_outside(layout: Layout, estimates: Mapping[Column, Estimate]) -> list[str]:
    """A note if some rows certainly have a key that the schema does not declare."""
    rolled_up = np.sum(layout.rolled_up, axis=0) if layout.rolled_up else np.zeros(layout.size)
    outside = layout.outside.copy()
    if outside.any():  # grouping sets have such rows once each, and the finest set has them all
        outside &= rolled_up == rolled_up[outside].min()
    if not any(found.occupied[outside].any() for found in estimates.values()):
        return []
    how_many = "Some rows have"
    sized = [(column.counts_all, found.size) for column, found in estimates.items() if found.size]
    one_set = all(len(np.unique(each[outside])) == 1 for each in layout.rolled_up)
    if sized and one_set:
        counts_all, size = max(sized, key=lambda each: (each[0], each[1].low[outside].sum()))
        value, low, high = (int(each[outside].sum()) for each in size)
        if counts_all and low == high:
            how_many = "1 row has" if low == 1 else f"{low:,} rows have"
        elif counts_all:
            how_many = f"About {value:,} rows ({low:,} to {high:,}) have"
        elif low > 1:
            how_many = f"At least {low:,} rows have"
    return [
        f"{how_many} a key outside the declared values or bounds, and no group shows such rows."
    ]


def about_noise(bases: Collection[analyzer_pb2.Basis.ValueType]) -> list[str]:
    """A warning if an answer reuses noise. `bases` are the sources of its measurements' noise."""
    shared = analyzer_pb2.BASIS_STORED in bases or analyzer_pb2.BASIS_TIGHTENED in bases
    return [_SHARED_NOISE] if shared else []


def add_missing(answer: analyzer_pb2.Answer) -> None:
    """Add the notes to an answer from the ledger, if it was stored by a release that had none."""
    if not answer.notes and (added := about_noise([answer.basis])):
        answer.notes.extend(added)
