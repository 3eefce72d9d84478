"""The functions of texts, each on one row's values. Each takes time linear in its texts.

One call of a string method holds Python's interpreter lock, which other callers could notice. So
any work that is slower than copying is done on a long text a part at a time.
"""

from collections.abc import Callable, Iterator
from typing import Any

from apexdp._services.like import Pattern
from apexdp.v1 import workload_pb2 as pb

_PART = 2**13  # characters that are worked on at once
# Functions that build a longer text read only so many characters of each argument. Their result is
# joined in one call, which other callers would notice if it had tens of millions.
_BUILT_FROM = 2**16
_CONTEXT = 64  # characters on each side of a part: a Greek sigma's form depends on its neighbours


def text_function(node: pb.Expression) -> tuple[str, Callable[..., Any]]:
    """The result type and the Python function for a node whose first argument is a text.

    The function takes texts as `str`, and positions and lengths as `int`.
    """
    match node.function:
        case pb.FUNCTION_LIKE:
            matches = Pattern(node.text).matches
            return "boolean", lambda text: int(matches(text))
        case pb.FUNCTION_LTRIM | pb.FUNCTION_RTRIM:
            strip = _without_start if node.function == pb.FUNCTION_LTRIM else _without_end
            characters = node.text
            return "text", lambda text: strip(text, characters)
    return _PLAIN[node.function]


def _in_case(change: Callable[[str], str]) -> Callable[[str], str]:
    return lambda text: change(text) if len(text) <= _PART else _in_parts(change, text)


def _in_parts(change: Callable[[str], str], text: str) -> str:
    """Change a long text's case a part at a time, so that other threads can run in between.

    The result is the same as for the whole text, except at a Greek sigma that has more than
    `_CONTEXT` consecutive combining marks beside it.
    """
    changed = []
    for start in range(0, len(text), _PART):
        stop = start + _PART
        before, after = text[max(start - _CONTEXT, 0) : start], text[stop : stop + _CONTEXT]
        part = change(before + text[start:stop] + after)
        changed.append(part[len(change(before)) : len(part) - len(change(after))])
    return "".join(changed)


def _substring(text: str, position: int, length: int | None = None) -> str:
    """Position 0 lies just before the text, and a negative length reads backwards."""
    start = position - 1 if position >= 0 else len(text) + position
    if length is None:
        return text[max(start, 0) :]
    return text[max(start + min(length, 0), 0) : max(start + max(length, 0), 0)]


def _without_start(text: str, characters: str) -> str:
    for start in range(0, len(text), _PART):
        if rest := text[start : start + _PART].lstrip(characters):
            return rest + text[start + _PART :]
    return ""


def _without_end(text: str, characters: str) -> str:
    for start in reversed(range(0, len(text), _PART)):
        if rest := text[start : start + _PART].rstrip(characters):
            return text[:start] + rest
    return ""


def _position(text: str, wanted: str) -> int:
    for start in range(0, len(text) + 1, _PART):
        if (found := text.find(wanted, start, start + _PART + len(wanted))) >= 0:
            return found + 1
    return 0


def _cut_between(text: str, separator: str) -> Iterator[str]:
    """A text in parts, such that no separator that a search from its start finds is cut in two."""
    start = 0
    while len(text) - start > _PART:
        part = text[start : start + _PART + len(separator) - 1]
        size = max(_PART, len(part) - len(part.split(separator)[-1]))
        yield part[:size]
        start += size
    yield text[start:]


def _replaced(text: str, old: str, new: str) -> str:
    text = text[:_BUILT_FROM]
    return "".join([part.replace(old, new) for part in _cut_between(text, old)]) if old else text


def _split_part(text: str, separator: str, number: int) -> str:
    if not separator:
        return text[number - (number > 0)] if 0 < abs(number) <= len(text) else ""
    parts, found = list(_cut_between(text, separator)), []
    ahead = number - 1 if number >= 0 else sum(x.count(separator) for x in parts) + number + 1
    for part in parts:  # `ahead` separators are still to come before the piece
        pieces = part.split(separator)
        found += pieces[ahead : ahead + 1] if ahead >= 0 else []
        ahead -= len(pieces) - 1
    return "".join(found)


_PLAIN: dict[int, tuple[str, Callable[..., Any]]] = {
    pb.FUNCTION_LOWER: ("text", _in_case(str.lower)),
    pb.FUNCTION_UPPER: ("text", _in_case(str.upper)),
    pb.FUNCTION_LENGTH: ("integer", len),
    pb.FUNCTION_SUBSTRING: ("text", _substring),
    pb.FUNCTION_LEFT: ("text", lambda text, count: text[:count]),
    pb.FUNCTION_RIGHT: ("text", lambda text, count: text[-count:] if count else ""),
    pb.FUNCTION_CONCAT: ("text", lambda *texts: "".join([x[:_BUILT_FROM] for x in texts])),
    pb.FUNCTION_REPLACE: ("text", _replaced),
    pb.FUNCTION_POSITION: ("integer", _position),
    pb.FUNCTION_STARTS_WITH: ("boolean", str.startswith),
    pb.FUNCTION_ENDS_WITH: ("boolean", str.endswith),
    pb.FUNCTION_SPLIT_PART: ("text", _split_part),
}
FUNCTIONS = frozenset({*_PLAIN, pb.FUNCTION_LIKE, pb.FUNCTION_LTRIM, pb.FUNCTION_RTRIM})
