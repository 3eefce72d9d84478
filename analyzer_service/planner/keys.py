"""Names for bins and for what was found of them, which are the same however a query spells them."""

import hashlib

from analyzer_service.ledger.stored_answers import KEY_BYTES
from apexdp._services.workload import Axis, Condition, Slots, Workload
from apexdp.v1 import translator_pb2


def digest(*parts: object) -> bytes:
    return hashlib.blake2b(repr(parts).encode(), digest_size=KEY_BYTES).digest()


def bin_keys(workload: Workload) -> list[bytes]:
    keys = [b""] * workload.size
    for group in workload.groups:
        known: dict[int, bytes] = {}
        for index, condition in zip(group.bins, group.conditions, strict=True):
            keys[index] = _key(condition, group.axes, known)
    return keys


def _key(condition: Condition, axes: dict[int, Axis], known: dict[int, bytes]) -> bytes:
    if (key := known.get(id(condition))) is not None:
        return key
    if isinstance(condition, Slots):
        axis = axes[condition.axis]
        ends = [
            (min(at, 2),) if at < 2 or at == axis.slots else axis.edges[at - 2] or 0  # -0.0 is 0.0
            for at in condition.bounds
        ]
        key = digest(axis.column, ends)
    else:
        key = digest(condition.every, sorted(_key(part, axes, known) for part in condition.parts))
    known[id(condition)] = key
    return key


def signature(table_id: str, request: translator_pb2.TranslateRequest, *, selects: bool) -> bytes:
    """What a run finds for each bin: its value, or if it `selects`, only whether it was chosen."""
    goal = request.goal
    choice = (goal.WhichOneof("selection"), goal.threshold, goal.or_equal, goal.limit)
    found = (
        each.SerializeToString(deterministic=True) for each in (request.measure, request.quantile)
    )
    return digest(table_id, *found, choice if selects else None)
