"""Which groups an answer has, and what it says about the rows that they leave out."""

import pytest

from tests.analyzer_service import answers
from tests.analyzer_service.answers import SURE

WARDS = "SELECT ward, COUNT(*) FROM t GROUP BY ward"


@pytest.fixture
def analyst(tmp_path):
    with answers.analyzer(tmp_path) as made:
        yield made


def keys(answer):
    return [row[0] for row in answer.rows]


def width(interval):
    return interval[1] - interval[0]


def test_null_is_a_group_and_undeclared_values_are_in_a_note(analyst):
    answer = analyst.answer(f"{WARDS} ERROR 50 {SURE}")
    assert keys(answer) == ["A", "B", "C", None]
    assert [each.keys["ward"] for each in answer.bins] == ["A", "B", "C"]
    for (_, (low, high)), truth in zip(answer.intervals, [5000, 2300, 0, 800], strict=True):
        assert low <= truth <= high
    assert [width(each[1]) for each in answer.intervals[::3]] == [100, 200]
    (note,) = answer.notes
    assert abs(int(note.split()[1]) - 600) < 100
    assert "outside the declared values" in note


def test_an_empty_null_group_is_not_shown(analyst):
    answer = analyst.answer(f"SELECT spend, COUNT(*) FROM t GROUP BY spend ERROR 50 {SURE}")
    assert (keys(answer), answer.notes) == ([1, 2], [])


@pytest.mark.parametrize("delta", [0, 1e-9])
@pytest.mark.parametrize("confidence", [0.51, 0.95, 1 - 1e-12])
@pytest.mark.parametrize("key", ["ward", "age", "spend, ward"])
def test_leftover_groups_add_under_one_percent(tmp_path, key, confidence, delta):
    bins = " AND ".join(f"VALUES({each})" for each in key.split(", "))
    with answers.analyzer(tmp_path, answers.dataset(delta=delta)) as analyst:
        for aggregate, error in [
            ("COUNT(*)", "0.5"),
            ("COUNT(*)", "100"),
            ("SUM(fare)", "900"),
            ("AVG(fare)", "1 MIN COUNT 900"),
            ("MEDIAN(fare)", "100"),
        ]:
            tail = f"ERROR {error} CONFIDENCE {confidence}"
            select = analyst.price(f"SELECT {aggregate} FROM t GROUP BY {key} {tail}")
            assert select <= 1.01 * analyst.price(
                f"BIN t ON {aggregate} WHERE W = {{{bins}}} {tail}"
            )


def test_a_leftover_bin_never_stands_in_for_an_accurate_one(analyst):
    analyst.answer(f"{WARDS} ERROR 50")
    assert analyst.answer("SELECT COUNT(*) FROM t WHERE ward = 'A' ERROR 50").basis == "stored"
    assert analyst.answer("SELECT COUNT(*) FROM t WHERE ward IS NULL ERROR 50").basis == "fresh"


def test_a_stored_answer_without_the_null_group_is_reused_with_a_note(analyst):
    analyst.answer("BIN t ON COUNT(*) WHERE W = {VALUES(ward)} ERROR 50")
    answer = analyst.answer(f"{WARDS} ERROR 50")
    assert (answer.epsilon, keys(answer)) == (0, ["A", "B", "C"])
    assert any("key is NULL" in note for note in answer.notes)


def test_groups_that_where_rules_out_are_absent_and_not_paid_for(analyst):
    text = "SELECT ward, MEDIAN(age) FROM t WHERE ward IN ('A', 'B') GROUP BY ward ERROR 20"
    assert analyst.price(text) == analyst.price(
        "BIN t ON MEDIAN(age) WHERE W = {ward = 'A', ward = 'B'} ERROR 20"
    )
    answer = analyst.answer(f"{text} {SURE}")
    assert answer.rows == [["A", 30], ["B", 50]]
    assert [each.index for each in answer.bins] == [0, 1]


def test_bins_keep_a_zero_for_a_count_that_where_rules_out(analyst):
    answer = analyst.answer(
        f"SELECT ward, COUNT(*) FROM t WHERE ward = 'B' GROUP BY 1 ERROR 0.5 {SURE}"
    )
    assert answer.rows == [["B", 2300]]
    assert [(each.index, each.value) for each in answer.bins] == [(0, 0), (1, 2300), (2, 0)]


def test_one_day_has_24_hours(analyst):
    answer = analyst.answer(
        "SELECT DATE_TRUNC('hour', seen) AS h, COUNT(*) AS n, AVG(age) FROM t "
        "WHERE seen >= '1970-01-02' AND seen < '1970-01-03' GROUP BY h SPEND 1e6"
    )
    assert (len(answer.rows), answer.rows[0]) == (
        24,
        ["1970-01-02T00:00:00", 4000, pytest.approx(30)],
    )


@pytest.mark.parametrize("aggregate", ["AVG(age)", "MEDIAN(age)", "STDDEV(age)", "MAX(age)"])
def test_an_empty_group_has_no_value_and_passes_no_having(analyst, aggregate):
    accuracy = "ERROR 20" + " MIN COUNT 1000" * (aggregate[0] != "M")
    for tail in (f"{accuracy} {SURE}", f"SPEND 5 {SURE}"):
        select = f"SELECT ward, {aggregate} FROM t GROUP BY ward"
        answer = analyst.answer(f"{select} {tail}")
        assert (answer.rows[2], answer.intervals[2]) == (["C", None], [None, None])
        assert any("too small" in note for note in answer.notes)
        passing = analyst.answer(f"{select} HAVING {aggregate} >= 0 {tail}")
        assert {"A", "B"} <= set(keys(passing)) <= {"A", "B", None}
        assert 2 not in [each.index for each in passing.bins]


def test_a_sum_of_values_outside_the_bounds_has_a_warning(analyst):
    assert analyst.answer("SELECT SUM(fare) FROM t WHERE fare < 20 ERROR 900").notes == []
    for accuracy in ("ERROR 900", "SPEND 1"):
        answer = analyst.answer(f"SELECT SUM(fare) FROM t WHERE fare < 0 {accuracy}")
        assert any("bounds" in note for note in answer.notes)


def test_a_count_without_groups_keeps_its_alias(analyst):
    answer = analyst.answer("SELECT COUNT(*) AS n FROM t SPEND 100")
    assert (answer.columns, answer.rows, answer.intervals) == (["n"], [[8700]], [[[8700, 8700]]])


@pytest.mark.parametrize("aggregate", ["COUNT(*)", "SUM(age)"])
def test_having_on_the_selected_aggregate_is_free(analyst, aggregate):
    select = f"SELECT ward, {aggregate} FROM t GROUP BY ward"
    having = f"{select} HAVING {aggregate} > 500 ERROR 100 {SURE}"
    assert analyst.price(having) == analyst.price(f"{select} ERROR 100 {SURE}")
    answer = analyst.answer(having)
    assert (keys(answer), answer.threshold) == (["A", "B", None], 500)
    assert [each.value for each in answer.bins] == [row[1] for row in answer.rows[:2]]


def test_a_loose_choice_of_few_groups_still_comes_first(analyst):
    text = "SELECT age, COUNT(*) FROM t GROUP BY age ORDER BY 2 DESC LIMIT 1 WITHIN 2000 ERROR 10"
    answer = analyst.answer(text)
    assert "+" in answer.mechanism
    assert answer.epsilon < 0.6 * analyst.price("SELECT COUNT(*) FROM t GROUP BY age ERROR 10")


def test_a_rollup_is_free_and_its_total_has_every_row(analyst):
    text = "SELECT ward, spend, GROUPING(ward, spend), COUNT(*), AVG(age) FROM t GROUP BY {}"
    rolled, tail = text.format("ROLLUP(ward, spend)"), "ERROR 9 MIN COUNT 900"
    assert analyst.price(f"{rolled} {tail}") <= 1.01 * analyst.price(
        f"{text.format('1, 2')} {tail}"
    )
    answer = analyst.answer(f"{rolled} SPEND 1e6")
    assert answer.rows[-1] == [None, None, 3, 8700, pytest.approx(330_000 / 8400)]
    assert [None, None, 1, 800, pytest.approx(20)] in answer.rows
    assert any("600 rows" in note for note in answer.notes)
    assert any("A total adds up" in note for note in analyst.answer(f"{rolled} {tail}").notes)


def test_totals_that_do_not_add_up_are_measured(analyst):
    text = "SELECT ward, COUNT(DISTINCT spend), MAX(age) FROM t GROUP BY ROLLUP(ward) SPEND 1e6"
    assert analyst.answer(text).rows == [
        ["A", 2, 70],
        ["B", 2, 50],
        ["C", 0, None],
        [None, 1, 20],
        [None, 2, 70],
    ]


@pytest.mark.parametrize("select", ["COUNT(*)", "ward, AVG(age)", "ward, MEDIAN(age), SUM(fare)"])
@pytest.mark.parametrize("accuracy", ["SPEND 1", "SPEND 1e6"])
def test_a_where_that_no_row_can_pass_costs_nothing(analyst, select, accuracy):
    grouping = "GROUP BY ward" * ("ward" in select)
    answer = analyst.answer(
        f"SELECT {select} FROM t WHERE age < 0 AND age > 0 {grouping} {accuracy}"
    )
    assert (answer.epsilon, answer.rows) == (0, [] if grouping else [[0]])


def test_a_length_of_time_with_wide_bounds_has_a_hint(analyst):
    stay = "seen - TIMESTAMP '1970-01-03 00:00:00'"
    (note,) = analyst.answer(f"SELECT AVG({stay}) FROM t SPEND 1").notes
    assert "-2 days" in note
    assert analyst.answer(f"SELECT AVG({stay}) FROM t WHERE {stay} >= 0 SPEND 1").notes == []


def test_a_deviation_that_noise_has_made_zero_has_a_note(analyst):
    """Every age here is 50, so about half the estimates of its variance are clipped to 0."""
    text = "SELECT STDDEV(age) FROM t WHERE ward = 'B' SPEND 1"
    drawn = (analyst.answer(text, independent=True) for _ in range(60))
    answer = next(each for each in drawn if each.rows == [[0]])
    assert any("the noise has hidden it" in note for note in answer.notes)


def test_the_interval_of_a_sum_of_positive_values_starts_at_zero(analyst):
    answer = analyst.answer(f"SELECT SUM(age) FROM t WHERE ward = 'C' ERROR 900 {SURE}")
    assert answer.intervals[0][0][0] == 0
