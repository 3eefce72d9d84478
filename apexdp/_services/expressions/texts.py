"""The functions of texts, each on one row's values. Each takes time linear in its texts."""

from collections.abc import Callable
from typing import Any

from apexdp._services.like import Pattern
from apexdp.v1 import workload_pb2 as pb

_PART = 2**13  # characters whose case is changed at once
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
            strip = str.lstrip if node.function == pb.FUNCTION_LTRIM else str.rstrip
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


def _split_part(text: str, separator: str, number: int) -> str:
    pieces = text.split(separator) if separator else text
    return pieces[number - (number > 0)] if 0 < abs(number) <= len(pieces) else ""


_PLAIN: dict[int, tuple[str, Callable[..., Any]]] = {
    pb.FUNCTION_LOWER: ("text", _in_case(str.lower)),
    pb.FUNCTION_UPPER: ("text", _in_case(str.upper)),
    pb.FUNCTION_LENGTH: ("integer", len),
    pb.FUNCTION_SUBSTRING: ("text", _substring),
    pb.FUNCTION_LEFT: ("text", lambda text, count: text[:count]),
    pb.FUNCTION_RIGHT: ("text", lambda text, count: text[-count:] if count else ""),
    pb.FUNCTION_CONCAT: ("text", lambda *texts: "".join(texts)),
    pb.FUNCTION_REPLACE: ("text", lambda text, old, new: text.replace(old, new) if old else text),
    pb.FUNCTION_POSITION: ("integer", lambda text, wanted: text.find(wanted) + 1),
    pb.FUNCTION_STARTS_WITH: ("boolean", str.startswith),
    pb.FUNCTION_ENDS_WITH: ("boolean", str.endswith),
    pb.FUNCTION_SPLIT_PART: ("text", _split_part),
}
FUNCTIONS = frozenset({*_PLAIN, pb.FUNCTION_LIKE, pb.FUNCTION_LTRIM, pb.FUNCTION_RTRIM})
