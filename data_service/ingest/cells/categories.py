"""Normalizes a category's listed values, so that cells with other spellings can match them.

Which spellings match depends only on the dataset file, and never on other cells.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

# Each character in WIDE is read as the one at the same position in NARROW. They are the full-width
# forms that East Asian keyboards type, and a word processor's punctuation.
WIDE = "".join(map(chr, range(0xFF01, 0xFF5F))) + "\u3000\u2018\u2019\u2013"
NARROW = "".join(map(chr, range(0x21, 0x7F))) + " ''-"


def tidied(text: str) -> str:
    """Normalize a text's Unicode form and spaces, as the macro `tidied` does for a cell."""
    return re.sub("[\xa0\u202f]", " ", unicodedata.normalize("NFC", text)).strip()


def loosened(text: str) -> str:
    """Normalize a text's case, width and final periods too, as the macro `loosened` does.

    Each letter is lowercased on its own, because DuckDB ignores a letter's context.
    """
    narrow = tidied(text).translate(str.maketrans(WIDE, NARROW))
    return "".join(char.lower()[0] for char in narrow).rstrip(".")


def by_loose_spelling(values: Sequence[str]) -> dict[str, str]:
    """Map each value's loosened spelling to the value, except where several values share one."""
    times = Counter(map(loosened, values))
    return {key: value for value in values if times[key := loosened(value)] == 1}
