"""Unicode's composed form (NFC), in time that is linear in a text's length.

Composing sorts each run of combining marks. Python and PostgreSQL both do that by insertion, which
takes quadratic time. No language needs a run of more than 30, which is the limit of Unicode's
stream-safe format (UAX #15).
"""

import re
import unicodedata
from functools import cache
from itertools import groupby

from apexdp._services.workload import Axis

MOST_MARKS = 30
_FIRST_PLANES = range(0x20000)  # the others hold no marks that are sorted


@cache
def long_run() -> str:
    """A pattern, for Python or PostgreSQL, for a run of more than `MOST_MARKS` marks."""
    ranges = (list(codes) for is_mark, codes in groupby(_FIRST_PLANES, _may_be_mark) if is_mark)
    marks = "".join(f"{chr(codes[0])}-{chr(codes[-1])}" for codes in ranges)
    return f"[{marks}]{{{MOST_MARKS + 1},}}"


def composed(text: str) -> str:
    """Exactly the text's NFC. Long runs are put in order first, which leaves nothing to sort."""
    # The test is linear: it stops at the first mark that is out of order.
    if len(text) > MOST_MARKS and not unicodedata.is_normalized("NFC", text):
        text = re.sub(long_run(), _in_order, text)
    return unicodedata.normalize("NFC", text)


def decisive_length(axis: Axis) -> int:
    """How many characters of a text decide its slot, unless it has thousands of marks in a row.

    At most four characters compose into one.
    """
    return 4096 + 4 * max((len(str(edge)) for edge in axis.edges), default=0)


def _may_be_mark(code: int) -> bool:
    """A code that is unassigned here can be a mark to an engine with a later Unicode."""
    first = unicodedata.normalize("NFD", chr(code))[0]
    return unicodedata.combining(first) > 0 or unicodedata.category(first) == "Cn"


def _in_order(run: re.Match[str]) -> str:
    """The run's NFD."""
    parts = "".join(unicodedata.normalize("NFD", character) for character in run[0])
    stretches = groupby(parts, lambda part: unicodedata.combining(part) > 0)
    return "".join("".join(sorted(each, key=unicodedata.combining)) for _, each in stretches)
