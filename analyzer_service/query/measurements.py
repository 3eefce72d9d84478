"""Measurements, which are the only private part of a query, and the noisy cells that they give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from analyzer_service.query.conditions import RowSet
from analyzer_service.query.formulas import Formulas, Selection
from apexdp.v1.translator_pb2 import TranslateRequest

EXACT = 0.5  # noise is whole, so this error allows none


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """Some bins, what a row adds to each bin that it is in, and an accuracy."""

    request: TranslateRequest  # all three, as the translator takes them
    # If set, only the bins that this selection chooses are needed. The selection must read an
    # earlier measurement, which does not depend on any other.
    bins_from: Selection | None = None
    fewest_bins: int = 0  # that the selection can choose
    only_bin: RowSet | None = None  # set if it is a plain count of one bin
    weight: float = 1  # its share of a SPEND, relative to the other measurements'

    @property
    def selects(self) -> bool:
        """Whether it gives a choice of bins, and no values."""
        return self.request.goal.WhichOneof("selection") is not None

    def changed(
        self, *, error: float | None = None, beta: Fraction | None = None, alike: bool = False
    ) -> "Measurement":
        """The same at another error, or another chance of failure for all its cells together.

        With `alike`, its leftover bins are as accurate as the others.
        """
        request = TranslateRequest()
        request.CopyFrom(self.request)
        if error is not None:
            request.goal.error = error
        if beta is not None:
            set_confidence(request, beta)
        if alike and request.leftover_bins:
            request.leftover_factor = 1
        return replace(self, request=request)


class Split(NamedTuple):
    """One way to answer a query: its private part, and its public part."""

    measurements: list[Measurement]
    formulas: Formulas
    lacks_leftovers: bool = False  # another split also has the groups whose key is NULL


class NoisyCells(NamedTuple):
    """What a measurement gave. Bins are named by their indexes in its workload."""

    bins: Sequence[int] = ()  # that were measured
    values: Sequence[int] = ()  # one for each of those. A bin with several cells has a list of each
    chosen: Sequence[int] = ()  # in place of values, if the measurement selects
    request: TranslateRequest = TranslateRequest()  # which says how accurate they are


def runs_of(request: TranslateRequest) -> int:
    """How many times a request's plan runs: once, or once for each cell of a histogram."""
    if moments := request.measure.moments:
        return math.prod(each.degree + 1 for each in moments)
    return 2 if request.measure.paired else 1


def set_confidence(request: TranslateRequest, beta: Fraction) -> None:
    """Give a request the confidence at which any of its runs fails with probability at most β.

    That is the nearest float, or the next one up if the nearest would allow more.
    """
    wanted = 1 - beta / runs_of(request)
    confidence = float(wanted)
    request.goal.confidence = confidence + (0 if Fraction(repr(confidence)) >= wanted else 2**-53)
