"""Measurements, which are the only private part of a query, and the noisy cells that they give."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from analyzer_service.query.conditions import RowSet
from analyzer_service.query.formulas import Selection
from apexdp.v1 import translator_pb2


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """Some bins, what a row adds to each bin that it is in, and an accuracy."""

    request: translator_pb2.TranslateRequest  # all three, as the translator takes them
    # If set, only the bins that this selection chooses are needed. The selection must read an
    # earlier measurement, which does not depend on any other.
    bins_from: Selection | None = None
    only_bin: RowSet | None = None  # set if it is a plain count of one bin

    @property
    def selects(self) -> bool:
        """Whether it gives a choice of bins, and no values."""
        return self.request.goal.WhichOneof("selection") is not None


class NoisyCells(NamedTuple):
    """What a measurement gave. Bins are named by their indexes in the query."""

    bins: Sequence[int] = ()  # that were measured
    values: Sequence[int] = ()  # one for each of those. An average has a second list after that
    chosen: Sequence[int] = ()  # in place of values, if the measurement selects
