"""Sorting long runs of combining marks first does not change a text's composed form (NFC)."""

import re
import sys
import unicodedata

from hypothesis import given, settings
from hypothesis import strategies as st

from data_service.engines.sql.normal_form import MOST_MARKS, composed, long_run

# Marks of several classes, some that decompose into two, and a code that is unassigned.
MARKS = "\u0301\u0308\u0316\u0323\u0327\u0344\u0345\u0f71\u0f73\u3099\U0001d165\u0378"
LETTERS = "ae \u1e69\u1f82\u212b\u304b\u1100\u1161\u11a8"


@settings(derandomize=True, deadline=None)
@given(st.lists(st.text(LETTERS, max_size=3) | st.text(MARKS, min_size=20, max_size=50)))
def test_a_text_is_composed_exactly(parts):
    text = "".join(parts)
    assert composed(text) == unicodedata.normalize("NFC", text)


def test_every_mark_counts_towards_a_long_run():
    marks = "".join(filter(unicodedata.combining, map(chr, range(sys.maxunicode + 1))))
    assert re.fullmatch(long_run(), marks + MARKS)
    assert not re.search(long_run(), LETTERS * 100 + marks[:MOST_MARKS])
