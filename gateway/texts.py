"""Text that a person saved or piped, in the encodings that editors and shells write."""

import codecs

from apexdp import InvalidInput


def decoded(raw: bytes, what: str) -> str:
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = 1 + error.object.count(b"\n", 0, error.start)
        raise InvalidInput(f"{what} is not UTF-8 text, at line {line}. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
