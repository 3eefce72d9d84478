"""Gives roles to the words of OVER and WINDOW. A function returns None if its word is misplaced."""

from sqlglot.tokenizer_core import TokenType as T

from analyzer_service.language.parsing.lexing.brackets import Level, Marker, Next


def over(marker: Marker) -> Next | None:
    """Mark OVER after a call, and the start or the name of its window."""
    if marker.peek(-1).key != ")":
        return None
    marker.mark(T.OVER)
    if marker.peek().key == "(":
        return _window(marker)
    marker.mark_name()
    return Next.OPERATOR


def clause(marker: Marker) -> Next | None:
    """Mark the start of a WINDOW clause."""
    if not marker.enter("WINDOW"):
        return None
    marker.mark(T.WINDOW)
    return definition(marker)


def definition(marker: Marker) -> Next:
    """Mark the start of one named window."""
    marker.mark_name()
    marker.expect("AS").role = (T.ALIAS,)
    return _window(marker)


def _window(marker: Marker) -> Next:
    marker.open(Level("window"))
    if marker.peek().key not in (")", "PARTITION", "ORDER", "ROWS", "RANGE", "GROUPS"):
        marker.mark_name()
    return Next.OPERATOR


def frame(marker: Marker) -> Next | None:
    """Hide a frame, which has no expressions for sqlglot to parse."""
    if marker.level.kind != "window":
        return None
    marker.skip_level()
    return Next.OPERATOR
