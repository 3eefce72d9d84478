"""An answer as a data frame, a plot and HTML."""

import io
import sys
from xml.etree import ElementTree

import pytest
from matplotlib.figure import Figure

from apexdp._tables import captions, shown_columns
from tests.gateway import wards


@pytest.fixture(scope="module")
def dataset(cluster):
    return wards.publish(cluster)


@pytest.fixture(scope="module")
def exact(client, dataset):
    return client.ask(wards.by_ward(dataset))


def drawn(answer):
    axes = answer.plot(Figure().subplots())
    axes.figure.savefig(io.BytesIO())
    return axes


def test_a_frame_has_the_keys_values_and_bounds(client, dataset):
    answer = client.ask(wards.by_ward(dataset, "ERROR 10 CONFIDENCE 0.999999999"))
    frame = answer.to_pandas()
    assert list(frame) == ["ward", "value", "low", "high"]
    assert list(frame.ward) == wards.WARDS
    assert list(frame.value) == [each.value for each in answer.bins]
    assert set(frame.high - frame.value) == set(frame.value - frame.low) == {10}
    assert ((frame.low <= wards.COUNTS) & (frame.high >= wards.COUNTS)).all()
    assert frame.attrs["epsilon"] == answer.epsilon


def test_each_kind_of_answer_has_the_bounds_that_it_promises(client, dataset):
    def ask(aggregate, accuracy):
        text = f"SELECT ward AS value, {aggregate} FROM {dataset} GROUP BY ward {accuracy}"
        return client.ask(text)

    total = ask('SUM("bed days")', "ERROR 2.5").to_pandas()
    assert list(total) == ["value", "value_", "low", "high"]
    assert list(total.high - total.low) == pytest.approx([5] * 5)
    average = ask('AVG("bed days")', "ERROR 1 MIN COUNT 100")
    assert list(average.to_pandas().low) == [each.low for each in average.bins]
    median = ask('MEDIAN("bed days")', "ERROR 5")
    assert median.to_pandas().low.isna().all()
    assert "ranks" in drawn(median).get_title("left")
    assert "step of the grid" in median._repr_html_()


def test_chosen_bins_have_no_values(client, dataset):
    iceberg = f"BIN {dataset} ON COUNT(*) WHERE W = {{TRUE AS 'all', age < 0}} HAVING COUNT(*) >"
    chosen, none = (client.ask(f"{iceberg} {least} {wards.EXACT}") for least in (100, 9999))
    assert chosen.to_pandas().to_dict("index") == {0: {"label": "all"}}
    assert none.to_pandas().empty
    assert "No bin was chosen" in none._repr_html_()
    with pytest.raises(ValueError, match="no values to plot"):
        chosen.plot()


def test_labels_stay_text_in_a_plot(exact):
    axes = drawn(exact)
    assert [bar.get_width() for bar in axes.patches] == wards.COUNTS
    assert [x.get_text()[:30] for x in axes.get_yticklabels()] == [x[:30] for x in wards.SHOWN]


def test_labels_stay_text_in_html(exact):
    page = ElementTree.fromstring(exact._repr_html_())
    assert [cell.text for cell in page.findall("table/tbody/tr/th")] == wards.SHOWN
    assert {x.tag for x in page.iter()} == {"div", "table", "thead", "tbody", "tr", "th", "td", "p"}


def test_many_bins_are_drawn_side_by_side_and_cut_short_in_html(client, dataset):
    answer = client.ask(f"BIN {dataset} ON COUNT(*) WHERE W = {{HISTOGRAM(age, 0.5)}} ERROR 9")
    axes = drawn(answer)
    assert len(axes.collections[0].get_segments()) == 200
    assert len(axes.get_xticklabels()) <= 12
    assert "100 more rows not shown" in answer._repr_html_()


def test_only_a_plain_range_gets_a_shorter_caption(client, dataset):
    bins = "HISTOGRAM(age, 60), age >= 1 AND age < 5 AND ward = 'plain'"
    answer = client.ask(f"BIN {dataset} ON COUNT(*) WHERE W = {{{bins}}} ERROR 9")
    assert captions(answer, shown_columns(answer)) == [
        "0 ≤ age < 60",
        "60 ≤ age ≤ 100",
        answer.bins[2].label,
    ]


@pytest.mark.parametrize(
    ("package", "method", "extra"),
    [("pandas", "to_pandas", "pandas"), ("matplotlib", "plot", "plot")],
)
def test_a_missing_extra_is_named(exact, monkeypatch, package, method, extra):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"pip install 'apexdp\[{extra}\]'"):
        getattr(exact, method)()
    assert exact._repr_html_()
