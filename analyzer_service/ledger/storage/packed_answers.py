"""An answer, taken apart so that a repeat has the same parts as the answer that it repeats.

A repeat has its own charge and goal. If it is worded differently it has its own labels, but the
numbers in them are the same. If it leaves out bins, the others have new indexes. Each of these goes
in a part of its own, which is then short or very regular.
"""

import json
import re
from collections.abc import Sequence
from typing import NamedTuple

from analyzer_service.ledger.storage.pieces import LONG
from apexdp.v1.analyzer_pb2 import Answer

_DIGITS = re.compile(rb"([0-9]+)")
_GAP = b"\0"  # JSON text never has one


class Packed(NamedTuple):
    head: bytes  # an Answer message. It lacks its bins if there are parts.
    parts: Sequence[bytes] = ()

    @property
    def size(self) -> int:
        """About the answer's size in bytes."""
        return len(self.head) + sum(map(len, self.parts))


def pack(answer: Answer) -> Packed:
    if answer.ByteSize() <= LONG:
        return Packed(answer.SerializeToString())
    head, values = Answer(), Answer(bins=answer.bins)
    head.CopyFrom(answer)
    head.ClearField("bins")
    labels, shifts = [], []
    for place, each in enumerate(values.bins):
        labels.append(each.label)
        shifts.append(each.index - place)
        each.label, each.index = "", 0
    split = _DIGITS.split(json.dumps(labels, ensure_ascii=False).encode())
    words, numbers = _GAP.join(split[::2]), _GAP.join(split[1::2])
    parts = values.SerializeToString(), json.dumps(shifts).encode(), words, numbers
    return Packed(head.SerializeToString(), parts)


def unpack(packed: Packed) -> Answer:
    answer = Answer.FromString(packed.head)
    if packed.parts:
        values, shifts, words, numbers = packed.parts
        answer.MergeFromString(values)
        template = words.replace(b"%", b"%%").replace(_GAP, b"%b")
        labels = json.loads(template % tuple(numbers.split(_GAP) if numbers else ()))
        bins = zip(answer.bins, labels, json.loads(shifts), strict=True)
        for place, (each, label, shift) in enumerate(bins):
            each.label, each.index = label, place + shift
    return answer
