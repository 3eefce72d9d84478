"""A `Query` message means what the same query means as text."""

from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from analyzer_service.language.parsing.printer import query_text
from apexdp.v1 import query_pb2
from tests.compiling import bin_query, compiled, schema

NAME = 'say "not" -- é'
DATASET = schema(**{"n": "integer", "null": "number", NAME: "text", "b": "boolean"}, d="timestamp")
SIGNS = {"EQUAL": "=", "NOT_EQUAL": "!=", "LESS": "<", "GREATER_OR_EQUAL": ">="}
SIGNS |= {"GREATER": ">", "LESS_OR_EQUAL": "<="}


def quoted(text, mark="'"):
    return mark + text.replace(mark, 2 * mark) + mark


# Each is a message's fields with its text.
NUMBERS = st.one_of(
    st.integers(-(2**63), 2**63 - 1).map(lambda x: ({"integer": x}, str(x))),
    st.floats(allow_nan=False, allow_infinity=False).map(lambda x: ({"number": x}, repr(x))),
)
VALUES = {
    "n": NUMBERS,
    "null": NUMBERS,
    NAME: st.text("a'\"-\n{}é,", max_size=5).map(lambda x: ({"text": x}, quoted(x))),
    "b": st.booleans().map(lambda x: ({"boolean": x}, str(x))),
    "d": st.one_of(
        st.dates().map(lambda x: ({"date": date.isoformat(x)}, f"DATE '{x}'")),
        st.datetimes().map(lambda x: ({"timestamp": f"{x.isoformat()}Z"}, f"'{x}'")),
    ),
}


@st.composite
def comparisons(draw):
    column = draw(st.sampled_from(list(VALUES)))
    operator = draw(st.sampled_from([*SIGNS, "BETWEEN", "IN", "IS_NULL"]))
    values = [draw(VALUES[column]) for _ in range({"BETWEEN": 2, "IN": 3}.get(operator, 1))]
    values *= operator != "IS_NULL"
    forms = {"BETWEEN": "BETWEEN {} AND {}", "IN": "IN ({}, {}, {})", "IS_NULL": "IS NULL"}
    test = (forms.get(operator) or SIGNS[operator] + " {}").format(*(text for _, text in values))
    fields = {"column": column, "operator": f"OPERATOR_{operator}"}
    fields["values"] = [value for value, _ in values]
    return {"comparison": fields}, quoted(column, '"') + " " + test


def junctions(parts):
    def joined(field, word):
        return st.lists(parts, min_size=1, max_size=3).map(
            lambda each: (
                {field: {"predicates": [fields for fields, _ in each]}},
                word.join(f"({text})" for _, text in each),
            )
        )

    negated = parts.map(lambda part: ({"negation": part[0]}, f"NOT ({part[1]})"))
    return joined("all_of", " AND ") | joined("any_of", " OR ") | negated


CONSTANTS = st.booleans().map(lambda x: ({"constant": x}, str(x)))
PREDICATES = st.recursive(comparisons() | CONSTANTS, junctions, max_leaves=6)
GOALS = {
    "ERROR 0.1": {"error": 0.1, "confidence": 0.95},
    "HAVING COUNT(*) >= -2.5 ERROR 1e9 CONFIDENCE 99%": {
        "error": 1e9,
        "confidence": 0.99,
        "threshold": -2.5,
        "or_equal": True,
    },
    "ORDER BY COUNT(*) LIMIT 2 ERROR 7": {"error": 7, "confidence": 0.95, "limit": 2},
}


@pytest.mark.parametrize(("tail", "goal"), GOALS.items())
@given(st.lists(PREDICATES, min_size=1, max_size=3), st.text("a'}\n", min_size=1, max_size=3))
def test_a_message_compiles_as_its_text_does(tail, goal, predicates, label):
    bins = [{"predicate": fields} for fields, _ in predicates]
    message = query_pb2.Query(dataset="t", bins=[*bins, bins[0] | {"label": label}], goal=goal)
    texts = [text for _, text in (*predicates, predicates[0])]
    found = compiled(query_text(message), DATASET)
    assert found.workload == compiled(bin_query(", ".join(texts), tail), DATASET).workload
    assert (found.goal, found.labels[-1]) == (message.goal, label)
    # A default label is the bin's own predicate, so it can be asked again.
    again = bin_query(", ".join([*found.labels[:-1], found.labels[0]]), tail)
    assert compiled(again, DATASET).workload == found.workload


def test_a_message_is_answered(cluster, client):
    name = cluster.publish({"n": 'type = "integer"'}, [[1], [2], [2], [None]])
    two = {"comparison": {"column": "N", "operator": "OPERATOR_EQUAL", "values": [{"integer": 2}]}}
    bins = [{"predicate": two, "label": "two"}, {"predicate": {"negation": two}}]
    goal = {"error": 0.5, "confidence": 1 - 1e-11}
    answer = client.ask(query_pb2.Query(dataset=name, bins=bins, goal=goal))
    assert [(each.label, each.value) for each in answer.bins] == [("two", 2), ("NOT N = 2", 1)]
