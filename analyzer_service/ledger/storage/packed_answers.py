"""Splitting a long answer into parts, so that a repeated answer takes little more space.

`pieces` stores equal content only once, but a repeat is seldom equal byte for byte. It has its own
charge and goal. If its query was worded differently, its labels have other words around the same
numbers. If it leaves out bins, the remaining bins have other indexes.

So these are stored separately: the bins' values, their indexes, the words of their labels, the
numbers in their labels, and the rest of the message. Each part is then either the same as in the
earlier answer, or short, or regular enough to compress well.
"""

import json
import re
from collections.abc import Sequence
from typing import NamedTuple

from analyzer_service.ledger.storage.pieces import LONG
from apexdp.v1.analyzer_pb2 import Answer

_DIGITS = re.compile(rb"([0-9]+)")
_GAP = b"\0"  # a separator that JSON text never contains


class Packed(NamedTuple):
    """An answer in the form in which the ledger stores it. A short answer has no parts."""

    head: bytes  # a serialized Answer, without its bins if there are parts
    parts: Sequence[bytes] = ()  # the bins' values, index shifts, label words and label numbers

    @property
    def size(self) -> int:
        """The answer's approximate size in bytes."""
        return len(self.head) + sum(map(len, self.parts))


def pack(answer: Answer) -> Packed:
    """An answer in its stored form, split into parts if it is long."""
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
    """The answer that `pack` was given."""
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
