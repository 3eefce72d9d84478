"""SQL's LIKE, in time that is linear in the length of the text."""

import re
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

# A piece is a part of a pattern between two % signs. If one contains _ and is longer than this, it
# is found with `_shift_and`. That is slower than a regular expression on most texts, but its worst
# case does not grow with the piece.
LONGEST_REGEX = 64

# A search holds Python's interpreter lock, so a long text is searched in parts to let others run.
_CHARACTERS_AT_ONCE = 2**15

# Takes a text, a start and a stop. Returns where a piece first occurs between them, or -1.
_Search: TypeAlias = Callable[[str, int, int], int]


class Pattern:
    """A LIKE pattern, split at each % into pieces of fixed length.

    The first piece must start the text and the last must end it. Taking the earliest match of each
    middle piece leaves the most room for the rest, so no backtracking is needed.
    """

    def __init__(self, pattern: str) -> None:
        first, *rest = pattern.split("%")
        self.middle = [piece for piece in rest[:-1] if piece]
        self._whole = not rest
        last = rest[-1] if rest else ""
        self._first, self._last = _compiled(first).match, _compiled(last).match
        self._before, self._after = len(first), len(last)
        self._searches = [(_search_for(piece), len(piece)) for piece in self.middle]

    def matches(self, text: str) -> bool:
        """Whether the whole text fits the pattern."""
        start, stop = self._before, len(text) - self._after
        if stop < start or (self._whole and stop > start):
            return False
        if (start and not self._first(text)) or (self._after and not self._last(text, stop)):
            return False
        for search, length in self._searches:
            if (found := search(text, start, stop)) < 0:
                return False
            start = found + length
        return True


def _compiled(piece: str) -> re.Pattern[str]:
    # Written with a count, a long run of _ is skipped in one step.
    counted = re.sub("_{8,}", lambda run: f".{{{len(run[0])}}}", re.escape(piece))
    return re.compile(counted.replace("_", "."), re.DOTALL)


def _search_for(piece: str) -> _Search:
    if "_" not in piece:
        return _in_parts(
            lambda text, start, stop: text.find(piece, start, stop), len(piece), _CHARACTERS_AT_ONCE
        )
    if len(piece) > LONGEST_REGEX:
        places: dict[str, int] = {}
        for at, character in enumerate(piece):
            places[character] = places.get(character, 0) | 1 << at
        gaps = places["_"]
        return partial(_shift_and, {x: bits | gaps for x, bits in places.items()}, len(piece))
    regex = _compiled(piece).search
    return _in_parts(
        lambda text, start, stop: found.start() if (found := regex(text, start, stop)) else -1,
        len(piece),
        _CHARACTERS_AT_ONCE // len(piece) + 1,
    )


def _in_parts(search: _Search, length: int, step: int) -> _Search:
    """Wrap the search for a piece of this length, so that each call tries only `step` positions."""

    def searched(text: str, start: int, stop: int) -> int:
        while stop - start > step + length:
            if (found := search(text, start, start + step + length - 1)) >= 0:
                return found
            start += step
        return search(text, start, stop)

    return searched


def _shift_and(places: dict[str, int], length: int, text: str, start: int, stop: int) -> int:
    """The position of a piece's first match, or -1, found with the Shift-And algorithm.

    `places` maps a character to a bit mask of the positions in the piece that it matches. Bit i of
    `matched` says whether the piece's first i + 1 characters match the text just read.
    """
    matched, gaps, whole = 0, places["_"], 1 << length - 1
    for at in range(start, stop):
        matched = (matched << 1 | 1) & places.get(text[at], gaps)
        if matched >= whole:
            return at + 1 - length
    return -1
