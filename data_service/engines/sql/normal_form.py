"""Converts text to Unicode's composed form (NFC), in time that is linear in its length.

Composing sorts each run of combining marks, such as accents. Python and PostgreSQL both use
insertion sort, which takes quadratic time, so one cell with a long run could slow a scan down. No
language needs a run of more than 30 marks, the limit of Unicode's stream-safe format (UAX #15).
"""

import re
import unicodedata
from functools import cache
from itertools import groupby

from apexdp._services.workload import Axis

MOST_MARKS = 30
_FIRST_PLANES = range(0x20000)  # Unicode's later planes have no marks that get sorted


@cache
def long_run() -> str:
    """Return a regex, for Python or PostgreSQL, that matches over `MOST_MARKS` marks in a row."""
    ranges = (list(codes) for is_mark, codes in groupby(_FIRST_PLANES, _may_be_mark) if is_mark)
    marks = "".join(f"{chr(codes[0])}-{chr(codes[-1])}" for codes in ranges)
    return f"[{marks}]{{{MOST_MARKS + 1},}}"


def composed(text: str) -> str:
    """Return exactly the text's NFC. Long runs of marks are sorted first, by a faster method."""
    # This test takes linear time, because it stops at the first mark that is out of order.
    if len(text) > MOST_MARKS and not unicodedata.is_normalized("NFC", text):
        text = re.sub(long_run(), _in_order, text)
    return unicodedata.normalize("NFC", text)


def decisive_length(axis: Axis) -> int:
    """Return how many of a text's first characters are enough to find its slot on the axis.

    At most four characters compose into one, so this is four times the longest edge, plus a margin.
    It can be too few only for a text with thousands of marks in a row.
    """
    return 4096 + 4 * max((len(str(edge)) for edge in axis.edges), default=0)


def _may_be_mark(code: int) -> bool:
    """Whether a code point starts with a mark, or is unassigned and may become one later."""
    first = unicodedata.normalize("NFD", chr(code))[0]
    return unicodedata.combining(first) > 0 or unicodedata.category(first) == "Cn"


def _in_order(run: re.Match[str]) -> str:
    """Return the run in decomposed form (NFD), which has its marks sorted."""
    parts = "".join(unicodedata.normalize("NFD", character) for character in run[0])
    stretches = groupby(parts, lambda part: unicodedata.combining(part) > 0)
    return "".join("".join(sorted(each, key=unicodedata.combining)) for _, each in stretches)
