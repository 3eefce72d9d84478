"""The lexer's short cut for runs of plain bins changes nothing but the time taken."""

from hypothesis import given
from hypothesis import strategies as st

from analyzer_service.language.parsing.lexing.tokens import scan
from analyzer_service.language.parsing.parser import parse
from analyzer_service.language.syntax import Fault
from tests.compiling import bin_query

names = st.sampled_from(["x", "and", "Größe", "date", "notes", "not", "TRUE", "e1", "t.x", '"a b"'])
values = st.sampled_from(
    ["1", "-0", "007", "-2.50", "1e3", "9" * 30, "''", "'a, b = 1,'", "'it''s'", "y"]
)
gaps = st.sampled_from(["", " ", "  "])
signs = st.sampled_from(["=", "<>", "!=", "<", "<=", ">", ">=", "=<"])
tests = st.tuples(names, gaps, signs, gaps, values).map("".join)
bins = st.builds(
    str.join, st.sampled_from([" AND ", "  and ", " OR "]), st.lists(tests, min_size=1, max_size=3)
)


def parsed(text):
    try:
        return repr(parse(text))
    except Fault as error:
        return str(error)


@given(st.lists(bins, min_size=2, max_size=4))
def test_it_builds_what_the_rules_build(listed):
    # A space before the comma leaves every place as it is, and rules the short cut out.
    assert parsed(bin_query(", ".join(listed))) == parsed(bin_query(" ,".join(listed)))


def test_it_is_taken_for_plain_bins_only():
    listed = "a < 1, b = 'x' AND c >= -2.5, NOT a = 1, d > 0, e = 1 , IF(f, g = 2, h), i = 2"
    runs = [token.text for token in scan(bin_query(listed)) if token.kind == "bins"]
    assert runs == ["a < 1, b = 'x' AND c >= -2.5, ", "d > 0, "]


@given(st.lists(values, min_size=2, max_size=4))
def test_a_run_of_values_builds_what_sqlglot_builds(listed):
    quick, slow = (bin_query(f"x IN ({comma.join(listed)})") for comma in (", ", " ,"))
    assert parsed(quick) == parsed(slow)
