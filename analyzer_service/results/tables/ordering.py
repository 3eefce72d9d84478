"""Sorts rows by noisy keys, and bounds where each row would sort by its true keys.

Keys become codes: integers that compare as the keys do. A row's true keys lie between those made of
all its intervals' first ends and those made of all their last ends. So one row is sure to come
before another if its `late` code is below the other's `early` code.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from analyzer_service.query.tables import Flags, Values
from analyzer_service.results.tables.columns import Integers, may_be_null, may_be_value, settled


class Codes(NamedTuple):
    """A code for each row's noisy keys, and the least and greatest code of its true keys.

    `early` and `late` compare with each other, but not with `noisy`.
    """

    noisy: Integers
    early: Integers
    late: Integers


def dense(keys: NDArray[Any]) -> Integers:
    """For each key, the number of different keys below it."""
    if keys.dtype != object:
        return np.unique(keys, return_inverse=True)[1]
    texts = keys.tolist()
    places = {text: place for place, text in enumerate(sorted(set(texts)))}
    return np.fromiter(map(places.__getitem__, texts), np.int64, len(texts))


def value_codes(values: Values) -> Integers:
    """Codes from 0 for the cells as they are, with the last for NULL."""
    keys = values.keys if values.order is None else values.order
    found = dense(keys[~values.null])
    codes = np.full(len(keys), found.max(initial=-1) + 1)
    codes[~values.null] = found
    return codes


def codes_of(values: Values, *, descending: bool = False, nulls_first: bool = False) -> Codes:
    """The codes for one sort key."""
    size = len(values.null)
    noisy = early = late = value_codes(values)
    if values.low is not None and values.high is not None:
        if values.kind == "text":
            early, late = (np.where(settled(values), noisy, end) for end in (-1, size))
        else:
            early, late = np.split(dense(np.concatenate([values.low, values.high])), 2)
    if descending:
        noisy, early, late = -noisy, -late, -early
    null = (2 * size + 2) * (-1 if nulls_first else 1)
    early, late = (np.where(may_be_value(values), each, null) for each in (early, late))
    nullable = may_be_null(values)
    return Codes(
        np.where(values.null, null, noisy),
        np.where(nullable, np.minimum(early, null), early),
        np.where(nullable, np.maximum(late, null), late),
    )


def paired(major: Integers, minor: Integers) -> Integers:
    """Codes from 0 that sort by one code, and then by another."""
    minor = minor - minor.min(initial=0)
    return dense(major * (minor.max(initial=0) + 1) + minor)


def then(major: Codes, minor: Codes) -> Codes:
    """The codes that sort by one key, and break its ties by another."""
    noisy = paired(major.noisy, minor.noisy)
    if all(np.array_equal(each.noisy, end) for each in (major, minor) for end in each[1:]):
        return Codes(noisy, noisy, noisy)
    ends = paired(np.concatenate(major[1:]), np.concatenate(minor[1:]))
    return Codes(noisy, *np.split(ends, 2))


def group_codes(keys: Sequence[Values], size: int) -> Integers:
    """Codes from 0 that are equal for the rows whose cells are equal."""
    codes = np.zeros(size, np.int64)
    for key in keys:
        codes = paired(codes, value_codes(key))
    return codes


def all_settled(keys: Sequence[Values], size: int) -> Flags:
    """The rows in which every one of these columns holds its true value."""
    flags = np.ones(size, bool)
    for key in keys:
        flags &= settled(key)
    return flags


def count_below(codes: Integers, limits: Integers) -> Integers:
    """For each limit, how many of the codes are below it. Both must come from `paired`."""
    counts = np.bincount(codes + 1, minlength=limits.max(initial=0) + 1)
    return np.cumsum(counts)[limits]
