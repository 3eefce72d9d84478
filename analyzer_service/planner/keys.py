"""Hashes that identify bins and measurements in the cache, however a query spells them."""

import hashlib

from analyzer_service.ledger.stored_answers import KEY_BYTES
from apexdp._services.workload import Axis, Condition, Slots, Workload
from apexdp.v1 import translator_pb2


def digest(*parts: object) -> bytes:
    """A short hash of some plain values. Ledgers store these, so it must never change."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=KEY_BYTES).digest()


NO_ROW_KEY = digest(False, [])  # of a bin that can hold no row: an OR of nothing


def bin_keys(workload: Workload) -> list[bytes]:
    """For each bin, a hash of its condition. Bins with the same hash hold the same rows."""
    keys = [b""] * workload.size
    for group in workload.groups:
        known: dict[int, bytes] = {}
        for index, condition in zip(group.bins, group.conditions, strict=True):
            keys[index] = _key(condition, group.axes, known)
    return keys


def with_leftovers_marked(
    keys: list[bytes], request: translator_pb2.TranslateRequest
) -> list[bytes]:
    """A request's bin keys, with other keys for any bins that are less accurate than its goal.

    A stored answer is served at its goal's accuracy, so such a bin must only ever stand in for one
    that may be as much less accurate.
    """
    if not keys or request.leftover_factor < 2:
        return keys
    first = len(keys) - request.leftover_bins
    return [*keys[:first], *(digest(key, request.leftover_factor) for key in keys[first:])]


def _key(condition: Condition, axes: dict[int, Axis], known: dict[int, bytes]) -> bytes:
    if (key := known.get(id(condition))) is not None:
        return key
    if isinstance(condition, Slots):
        axis = axes[condition.axis]
        ends = [
            (min(at, 2),) if at < 2 or at == axis.slots else axis.edges[at - 2] or 0  # -0.0 is 0.0
            for at in condition.bounds
        ]
        key = digest(axis.identity, ends)
    else:
        key = digest(condition.every, sorted(_key(part, axes, known) for part in condition.parts))
    known[id(condition)] = key
    return key


def signature(table_id: str, request: translator_pb2.TranslateRequest, *, selects: bool) -> bytes:
    """A hash of the table and of what a run finds for each bin.

    That is the bin's value, or if the run `selects`, only whether the bin was chosen.
    """
    goal = request.goal
    choice = (goal.WhichOneof("selection"), goal.threshold, goal.or_equal, goal.limit)
    found = (
        each.SerializeToString(deterministic=True) for each in (request.measure, request.quantile)
    )
    return digest(table_id, *found, choice if selects else None)
