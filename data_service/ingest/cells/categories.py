"""The spellings of a listed value. They follow from the dataset file, never from other cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

# Full-width forms, as East Asian keyboards type them, and a word processor's punctuation.
WIDE = "".join(map(chr, range(0xFF01, 0xFF5F))) + "\u3000\u2018\u2019\u2013"
NARROW = "".join(map(chr, range(0x21, 0x7F))) + " ''-"


def tidied(text: str) -> str:
    """A listed value or spelling, as the macro of that name leaves a cell."""
    return re.sub("[\xa0\u202f]", " ", unicodedata.normalize("NFC", text)).strip()


def loosened(text: str) -> str:
    """As the macro of that name, which takes each letter's small form without its context."""
    narrow = tidied(text).translate(str.maketrans(WIDE, NARROW))
    return "".join(char.lower()[0] for char in narrow).rstrip(".")


def by_loose_spelling(values: Sequence[str]) -> dict[str, str]:
    """Without the spellings that several values share."""
    times = Counter(map(loosened, values))
    return {key: value for value in values if times[key := loosened(value)] == 1}
