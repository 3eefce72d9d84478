"""Text that a person saved or piped, in the encodings that editors and shells write."""

import codecs

from apexdp import InvalidInput


def decoded(raw: bytes, what: str) -> str:
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeError:
        raise InvalidInput(f"{what} is not UTF-8 text. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
