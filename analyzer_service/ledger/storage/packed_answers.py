"""Splitting a long answer into parts, so that a repeated answer takes little more space.

`pieces` stores equal content only once, but a repeat is seldom equal byte for byte. It has its own
charge and goal. If its query was worded differently, its labels have other words around the same
numbers. If it leaves out bins, the remaining bins have other indexes.

So these are stored separately: the bins' values, their indexes, the words of their labels, the
numbers in their labels, and the rest of the message. Each part is then either the same as in the
earlier answer, or short, or regular enough to compress well.

Rows are split in the same way, into their values, the words of their texts and the numbers in their
texts. Their intervals change with the query's error, so each end is stored as its distance from the
value, which is alike in most rows.
"""

import json
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from analyzer_service.ledger.storage.pieces import LONG
from apexdp.v1.analyzer_pb2 import Answer

_DIGITS = re.compile(rb"([0-9]+)")
_GAP = b"\0"  # a separator that JSON text never contains
_PARTS_OF_BINS = 4  # an answer without rows has only these


class Packed(NamedTuple):
    """An answer in the form in which the ledger stores it. A short answer has no parts."""

    head: bytes  # a serialized Answer, without its bins, rows and intervals if there are parts
    # The bins' values, index shifts, label words and label numbers. Then the rows' values,
    # intervals, text words and text numbers.
    parts: Sequence[bytes] = ()

    @property
    def size(self) -> int:
        """The answer's approximate size in bytes."""
        return len(self.head) + sum(map(len, self.parts))


def pack(answer: Answer) -> Packed:
    """An answer in its stored form, split into parts if it is long."""
    if answer.ByteSize() <= LONG:
        return Packed(answer.SerializeToString())
    head = Answer()
    head.CopyFrom(answer)
    parts = _pack_bins(head)
    if head.rows:
        parts += _pack_rows(head)
    return Packed(head.SerializeToString(), parts)


def unpack(packed: Packed) -> Answer:
    """The answer that `pack` was given."""
    answer = Answer.FromString(packed.head)
    if of_bins := packed.parts[:_PARTS_OF_BINS]:
        values, shifts, words, numbers = of_bins
        answer.MergeFromString(values)
        bins = zip(answer.bins, _joined(words, numbers), json.loads(shifts), strict=True)
        for place, (each, label, shift) in enumerate(bins):
            each.label, each.index = label, place + shift
    if of_rows := packed.parts[_PARTS_OF_BINS:]:
        values, intervals, words, numbers = of_rows
        answer.MergeFromString(values + intervals)
        texts = iter(_joined(words, numbers))
        _exchange(answer, lambda _: next(texts))
    return answer


def _pack_bins(answer: Answer) -> list[bytes]:
    """Take the bins out of an answer, and return their parts."""
    labels, shifts = [], []
    for place, each in enumerate(answer.bins):
        labels.append(each.label)
        shifts.append(each.index - place)
        each.label, each.index = "", 0
    values = Answer(bins=answer.bins).SerializeToString()
    answer.ClearField("bins")
    return [values, json.dumps(shifts).encode(), *_words_and_numbers(labels)]


def _pack_rows(answer: Answer) -> list[bytes]:
    """Take the rows and intervals out of an answer, and return their parts."""
    texts: list[str] = []

    def taken(text: str) -> str:
        texts.append(text)
        return ""

    _exchange(answer, taken)
    values, intervals = Answer(rows=answer.rows), Answer(intervals=answer.intervals)
    answer.ClearField("rows")
    answer.ClearField("intervals")
    return [values.SerializeToString(), intervals.SerializeToString(), *_words_and_numbers(texts)]


def _words_and_numbers(texts: list[str]) -> tuple[bytes, bytes]:
    split = _DIGITS.split(json.dumps(texts, ensure_ascii=False).encode())
    return _GAP.join(split[::2]), _GAP.join(split[1::2])


def _joined(words: bytes, numbers: bytes) -> list[str]:
    """The texts that `_words_and_numbers` was given."""
    template = words.replace(b"%", b"%%").replace(_GAP, b"%b")
    texts: list[str] = json.loads(template % tuple(numbers.split(_GAP) if numbers else ()))
    return texts


def _exchange(answer: Answer, other_text: Callable[[str], str]) -> None:
    """Replace each text in the rows, and each end x of an interval around a number v by v - x.

    Doing the latter twice undoes it. An end is kept where that would not be exact. So are 0, at
    which counts are clipped, and v, which would become 0.
    """
    # A slice of a repeated field is a list, which is several times faster to loop over.
    for row, intervals in zip(answer.rows, answer.intervals, strict=False):
        for cell, interval in zip(row.cells[:], intervals.cells[:], strict=False):
            kind = cell.WhichOneof("kind")
            if kind == "text":
                cell.text = other_text(cell.text)
            elif kind == "integer" or kind == "number":
                value = getattr(cell, kind)
                for end in (interval.low, interval.high) if interval.HasField("low") else ():
                    old = getattr(end, kind)  # 0 if it is of another kind
                    new = value - old
                    fits = kind == "number" or -(2**63) <= new < 2**63
                    if old and new and fits and value - new == old:
                        setattr(end, kind, new)
