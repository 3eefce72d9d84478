"""Decodes a text file into lines, whatever its encoding and line endings."""

import codecs
import io
import re
from collections.abc import Iterator

from apexdp._errors import InvalidInput, excerpt
from data_service.ingest.formats.findings import Findings

LONGEST_LINE = 2**21  # characters

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Matches the first line of a file that is not a table: binary data, PDF, JSON, XML or HTML.
_NO_TABLE = re.compile(
    rb'(?i)[\x01-\x08\x0e-\x19]|\0\0\0|^(?:%PDF|\[?\{"|[\[{]+\s*$|<(?:\?xml|!doctype|html|table))'
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_WORD = re.compile(r'[^ \t\n,;|"]+')
# Western European words are mostly ASCII. These bytes suggest Cyrillic, Greek, Chinese or the like.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|^[\xc0-\xff][\xa1-\xff]+$|[\x81\x8d\x8f\x90\x9d]")
_ENCODING_ADVICE = (
    'Save it as UTF-8, or name its encoding under [source], as in encoding = "windows-1251".'
)


def lines(file: io.BufferedIOBase, encoding: str, findings: Findings) -> Iterator[str]:
    """Yield the file's lines. A byte-order mark overrules the given `encoding`.

    If no encoding is given and the file is not UTF-16 or UTF-32, each word is read as UTF-8 if it
    is valid, and otherwise as Windows-1252. That is decided word by word, so that an accent in one
    person's row cannot change how another's is read.
    """
    encoding = _encoding(file.read(64), encoding)
    file.seek(0)
    errors = "strict" if encoding else "surrogateescape"
    text = io.TextIOWrapper(file, encoding or "utf-8", errors)  # type: ignore[type-var]
    number = 0
    try:
        while line := text.readline(LONGEST_LINE):
            number += 1
            if len(line) == LONGEST_LINE:
                raise InvalidInput(f"Line {number} is over {LONGEST_LINE:,} characters long.")
            if not line.isascii():
                # concatenated files have several byte-order marks
                line = line.removeprefix("\ufeff")
                if _UNDECODED.search(line):
                    line = _western(line, number, findings)
            yield line
    except UnicodeError:
        raise InvalidInput(
            f"It is not {encoding} text, or it is cut short. {_ENCODING_ADVICE}"
        ) from None
    finally:
        if not file.closed:
            text.detach()


def _encoding(start: bytes, given: str) -> str:
    """Return the encoding of a file that starts with these bytes, or "" to decide word by word."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if start.startswith(codecs.BOM_UTF8):
        return "utf-8" if given else ""
    if given:
        return given
    if re.match(rb"([^\0]\0){2}", start):
        return "utf-16-le"
    if re.match(rb"(\0[^\0]){2}", start):
        return "utf-16-be"
    if _NO_TABLE.search(start.partition(b"\n")[0]):
        raise InvalidInput("It is not a CSV, Parquet, Excel or SQLite file. Save it as one.")
    return ""


def _western(line: str, number: int, findings: Findings) -> str:
    """Decode the line's words that are not UTF-8 as Windows-1252, unless that looks wrong."""

    def decode(word: re.Match[str]) -> str:
        if not _UNDECODED.search(word[0]):
            return word[0]
        raw = word[0].encode("utf-8", "surrogateescape")
        decoded = raw.decode("cp1252", "replace")
        if _NOT_WESTERN.search(raw):
            raise InvalidInput(
                f"Line {number} is not UTF-8, and as Windows-1252 it has {excerpt(decoded)}. "
                + _ENCODING_ADVICE
            )
        findings.legacy_word = findings.legacy_word or decoded
        return decoded

    return _WORD.sub(decode, line)
