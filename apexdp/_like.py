"""SQL's LIKE, in time that is linear in the length of the text."""

import re

_STEPS_AT_ONCE = 2**16  # of one search by a regular expression, during which no other thread runs


class Pattern:
    """A pattern, split at each % into pieces of fixed length.

    The first piece must start the text and the last must end it. The earliest place for each
    middle piece is always right, so nothing is tried twice.
    """

    def __init__(self, pattern: str) -> None:
        first, *rest = pattern.split("%")
        self.middle = [piece for piece in rest[:-1] if piece]
        self._whole = not rest
        last = rest[-1] if rest else ""
        self._first, self._last = _compiled(first).match, _compiled(last).match
        self._before, self._after = len(first), len(last)
        self._searches = [(x, _compiled(x) if "_" in x else None) for x in self.middle]

    def matches(self, text: str) -> bool:
        """Whether the whole text fits the pattern."""
        start, stop = self._before, len(text) - self._after
        if stop < start or (self._whole and stop > start):
            return False
        if (start and not self._first(text)) or (self._after and not self._last(text, stop)):
            return False
        for piece, search in self._searches:
            if search is None:
                found = text.find(piece, start, stop)
            else:
                found = _find(search, len(piece), text, start, stop)
            if found < 0:
                return False
            start = found + len(piece)
        return True


def _compiled(piece: str) -> re.Pattern[str]:
    # Written with a count, a long run of _ is skipped in one step.
    counted = re.sub("_{8,}", lambda run: f".{{{len(run[0])}}}", re.escape(piece))
    return re.compile(counted.replace("_", "."), re.DOTALL)


def _find(piece: re.Pattern[str], length: int, text: str, start: int, stop: int) -> int:
    """As `str.find`, a part of the text at a time."""
    step = _STEPS_AT_ONCE // length + 1
    for first in range(start, stop, step):
        if found := piece.search(text, first, min(first + step + length - 1, stop)):
            return found.start()
    return -1
