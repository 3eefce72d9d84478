"""Reads text from files and pipes, in the encodings that editors and shells write."""

import codecs
import sys

from apexdp import InvalidInput
from apexdp._common.limits import MAX_TEXT


def decoded(raw: bytes, what: str) -> str:
    """The text of UTF-8 bytes, or of UTF-16 with a byte-order mark, with Unix line endings.

    `what` names the source in an error message.
    """
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = 1 + error.object.count(b"\n", 0, error.start)
        raise InvalidInput(f"{what} is not UTF-8 text, at line {line}. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def piped(what: str) -> str:
    """All of standard input as text, within a size limit. `what` names it in an error message."""
    raw = sys.stdin.buffer.read(4 * MAX_TEXT + 1)
    if len(raw) > 4 * MAX_TEXT:
        raise InvalidInput(f"{what} is longer than {MAX_TEXT:,} characters. Split it up.")
    return decoded(raw, what)
