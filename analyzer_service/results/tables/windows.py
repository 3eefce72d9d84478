"""Window functions over noisy rows, with their intervals."""

from dataclasses import replace

import numpy as np

from analyzer_service.query.stages import FRAMED, WHOLE_PARTITION, Over, Pick, Rank, Summary
from analyzer_service.query.tables import Values, taken
from analyzer_service.results.tables import columns, groups
from analyzer_service.results.tables.columns import Floats, Integers, bounded, bounds
from analyzer_service.results.tables.frames import Partitions
from analyzer_service.results.tables.ordering import count_below, value_codes
from analyzer_service.results.tables.sheet import Sheet
from analyzer_service.results.tables.summaries import Summed


def over(sheet: Sheet, step: Over) -> None:
    """Add the column of a window function."""
    sheet.drop_impossible()
    function, grouped = step.function, groups.Groups.by(sheet, step.partition)
    if isinstance(function, Summary):
        sheet.note_undefined([function.argument, function.filter], "a window function")
    match function:
        case Summary() if function.distinct or function.kind not in FRAMED:
            result = taken(groups.summarize(sheet, function, grouped), grouped.codes)
        case Summary():
            reach = Partitions(sheet, grouped, step).reach()
            summed = Summed(*groups.members_of(sheet, function), reach)
            result = groups.over_spans(summed, function.kind)
        case Rank():
            result = _rank(Partitions(sheet, grouped, step), function)
        case Pick():
            result = _pick(Partitions(sheet, grouped, step), function)
    if grouped.loose.any():  # any row could join or leave any partition
        anything = columns.unknown(result.kind, sheet.size)
        result = replace(anything, keys=result.keys, null=result.null, order=result.order)
    sheet.columns[step.result.name] = result


def _rank(partitions: Partitions, rank: Rank) -> Values:
    """A function of each row's place. The intervals suppose that the row itself exists."""
    sheet = partitions.sheet
    codes = partitions.strict if rank.kind in ("row_number", "ntile") else partitions.peers
    size, fewest, most = (
        span.count(np.ones(sheet.size, bool)) for span in partitions.reach(WHOLE_PARTITION)
    )
    shown, certain, possible = (span.start for span in partitions.whole)
    place = count_below(codes.noisy[sheet.shown], codes.noisy) - shown
    first, last = sheet.rows_before(codes)
    first, last = first - certain, last - possible
    kind = "integer"
    found: list[Floats]
    match rank.kind:
        case "dense_rank":
            place, first, last = _different_before(partitions, first, last)
            found = [place + 1.0, first + 1.0, last + 1.0]
        case "percent_rank":
            pairs = ((place, size), (first, most), (last, fewest))
            kind, found = "number", [np.minimum(a / np.maximum(n - 1, 1), 1) for a, n in pairs]
        case "cume_dist":
            place = count_below(codes.noisy[sheet.shown], codes.noisy + 1) - shown
            first = count_below(codes.late[sheet.certain], codes.early + 1) - certain
            first += ~sheet.certain | (codes.early < codes.late)
            last = count_below(codes.early, codes.late + 1) - possible
            pairs = ((place, size), (first, most), (last, fewest))
            kind, found = "number", [np.minimum(a / np.maximum(n, 1), 1) for a, n in pairs]
        case "ntile":
            pairs = ((place, size), (first, most), (last, fewest))
            found = [_tile(a, np.maximum(n, a + 1), rank.tiles) + 1.0 for a, n in pairs]
        case _:
            found = [place + 1.0, first + 1.0, last + 1.0]
    result = Values("number", found[0], np.zeros(sheet.size, bool), low=found[1], high=found[2])
    return result if kind == "number" else columns.as_integers(result)


def _different_before(partitions: Partitions, first: Integers, last: Integers) -> list[Integers]:
    """How many different keys sort before each row's: among the noisy rows, at least, at most."""
    sheet, codes = partitions.sheet, partitions.peers

    def different(keys: Integers, rows: Integers) -> Integers:
        present = rows[np.unique(keys[rows], return_index=True)[1]]
        groups = partitions.groups.codes
        return count_below(keys[present], keys) - count_below(groups[present], groups)

    decided = partitions.decided(codes)
    return [
        different(codes.noisy, np.flatnonzero(sheet.shown)),
        np.where(decided, different(codes.early, np.flatnonzero(sheet.certain)), first > 0),
        np.where(decided, different(codes.early, np.arange(sheet.size)), last),
    ]


def _tile(place: Integers, size: Integers, tiles: int) -> Integers:
    """The tile, from 0, of a row at this place. It never rises with the number of rows."""
    small, larger = np.divmod(size, tiles)
    return np.asarray(np.maximum(place // (small + 1), (place - larger) // np.maximum(small, 1)))


def _pick(partitions: Partitions, pick: Pick) -> Values:
    """The first or last value of each frame. Its interval covers every row that could be that."""
    sheet, codes = partitions.sheet, partitions.strict
    values, every = sheet.columns[pick.argument], np.ones(sheet.size, bool)
    noisy, sure, maybe = partitions.reach()
    default = sheet.columns.get(pick.default or "") or columns.nulls(values.kind, sheet.size)
    rows = np.append(noisy.order, 0)[noisy.stop - 1 if pick.last else noisy.start]
    rows = np.where(noisy.start < noisy.stop, rows, sheet.size + np.arange(sheet.size))
    result = taken(columns.stacked([values, default]), rows)

    # No row can be first if it sorts after one that is sure to be in the frame.
    early = codes.early[maybe.order]
    if pick.last:
        start = np.searchsorted(early, sure.greatest(codes.early, every))
        start = np.where(partitions.decided(codes), np.maximum(start, maybe.start), maybe.start)
        maybe = replace(maybe, start=start)
    else:
        stop = np.searchsorted(early, sure.least(codes.late, every), "right")
        maybe = replace(maybe, stop=np.minimum(stop, maybe.stop))
    empty = ~partitions.surely_filled(sure)

    low, high = (np.concatenate(pair) for pair in zip(bounds(values), bounds(default), strict=True))
    if values.kind == "text":  # the candidates must all equal the noisy result
        texts = value_codes(columns.stacked([values, default]))
        low, high = low + texts, high + texts
    valued, fallback = columns.may_be_value(values), empty & columns.may_be_value(default)
    first, last = maybe.least(low[: sheet.size], valued), maybe.greatest(high[: sheet.size], valued)
    first = np.where(fallback, np.minimum(first, low[sheet.size :]), first)
    last = np.where(fallback, np.maximum(last, high[sheet.size :]), last)
    if values.kind == "text":
        last = np.where((first == texts[rows]) & (last == texts[rows]), 0, np.inf)
        first = -last
    return bounded(
        result,
        (first, last),
        nullable=(maybe.count(columns.may_be_null(values)) > 0)
        | (empty & columns.may_be_null(default)),
        valued=(maybe.count(valued) > 0) | fallback,
    )
