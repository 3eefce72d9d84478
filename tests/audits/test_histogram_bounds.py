"""Statistics read from a histogram keep their promises under the worst noise that its error allows.

Nothing here is random but the seeded tables. Each cell is moved to an end of its error bound, in
every combination, or is left alone.
"""

import itertools
import math
import random
from fractions import Fraction

import numpy as np
import pytest

from analyzer_service.language.measuring import histograms
from analyzer_service.query.measurements import NoisyCells
from analyzer_service.results.values import estimate
from apexdp._services.epsilon import Epsilon
from data_service.privacy import noise
from tests.audits.estimator import runs
from tests.compiling import compiled, schema, translated
from tests.running import ListTable, run_offer

BOUNDS = {
    "whole": (-3, 9),
    "positive": (2.5, 40.0),
    "negative": (-7.25, -0.1),
    "wide": (0, 10**6),  # whole, but too many for exact weights
    "far": (10**12, 10**12 + 7),  # a sum's grid is coarser than its range
}
DATASET = schema(
    **{k: "integer" if type(low) is int else "number" for k, (low, _) in BOUNDS.items()}
)
for column, ends in zip(DATASET.columns, BOUNDS.values(), strict=True):
    for bound, end in zip((column.min, column.max), ends, strict=True):
        setattr(bound, "integer" if type(end) is int else "number", end)
# The plan that reads the cells. Its noise is taken out.
OFFER = translated("SELECT COUNT(*) FROM t ERROR 1e6", DATASET)[1]["laplace"]
AMPLE = Epsilon.budget("1e12").to_message()


def mean(rows, value):
    return sum(value(*row) * times for row, times in rows) / size(rows)


def size(rows):
    return sum(times for _, times in rows)


def covariance(rows, first, second):
    centres = [mean(rows, lambda *row, at=at: row[at]) for at in (first, second)]
    return mean(rows, lambda *row: (row[first] - centres[0]) * (row[second] - centres[1]))


def of_sample(rows, spread):
    return spread * size(rows) / (size(rows) - 1)


def slope(rows):
    return covariance(rows, 0, 1) / covariance(rows, 1, 1)


# Each aggregate's exact value on rows of (x, y). It divides by zero where SQL has NULL.
TRUTHS = {
    "COUNT({x})": size,
    "SUM({x})": lambda rows: sum(x * times for (x, _), times in rows),
    "AVG({x})": lambda rows: mean(rows, lambda x, y: x),
    "VAR_POP({x})": lambda rows: covariance(rows, 0, 0),
    "VAR_SAMP({x})": lambda rows: of_sample(rows, covariance(rows, 0, 0)),
    "STDDEV_POP({x})": lambda rows: covariance(rows, 0, 0) ** 0.5,
    "STDDEV_SAMP({x})": lambda rows: of_sample(rows, covariance(rows, 0, 0)) ** 0.5,
    "COVAR_POP({x}, {y})": lambda rows: covariance(rows, 0, 1),
    "COVAR_SAMP({y}, {x})": lambda rows: of_sample(rows, covariance(rows, 0, 1)),
    "CORR({y}, {x})": lambda rows: (
        covariance(rows, 0, 1) / (covariance(rows, 0, 0) * covariance(rows, 1, 1)) ** 0.5
    ),
    "REGR_SLOPE({x}, {y})": slope,
    "REGR_INTERCEPT({x}, {y})": lambda rows: mean(rows, lambda x, y: x - slope(rows) * y),
}
COUNT, SUM, AVG, VAR_POP, VAR_SAMP, STDDEV_POP, STDDEV, COVAR_POP, COVAR, *BY_SPEND = TRUTHS
SHARING = [
    *([each] for each in (AVG, VAR_POP, VAR_SAMP, STDDEV_POP, STDDEV, COVAR_POP, COVAR)),
    [AVG, COUNT, SUM],
    [VAR_SAMP, AVG, COUNT, SUM],
    [COVAR_POP, COVAR],
]


def table(draw, names, rows):
    """So many rows, mostly at the bounds, where noise does the most harm."""

    def value(name):
        low, high = BOUNDS[name]
        between = low + (high - low) * draw.choice([0, 0, 1, 1, 0.5, draw.random()])
        return Fraction(min(type(low)(between), high))

    cuts = [0, *sorted(draw.randint(0, rows) for _ in range(draw.randint(0, 3))), rows]
    cuts = [0, rows // 2, rows] if draw.random() < 0.3 else cuts
    return [(tuple(map(value, names)), b - a) for a, b in itertools.pairwise(cuts)]


def at_every_corner(query, column, names, rows):
    """A column's values, one for each way to move its cells as far as their error allows."""
    request = query.measurements[column.measurement].request
    held = [(dict(zip(names, map(float, row), strict=True)), times) for row, times in rows]
    measure = {"measure": request.measure} if request.HasField("measure") else {}
    exact = run_offer(request.workload, OFFER, ListTable(DATASET, held), AMPLE, **measure).counts
    signs = np.array(
        [*itertools.product((-1, 0, 1) if len(exact) < 9 else (-1, 1), repeat=len(exact))]
    )
    cells = np.array(exact) + signs * int(np.ceil(request.goal.error) - 1)
    measured = NoisyCells(range(len(signs)), cells.T.ravel().tolist(), request=request)
    return estimate(column, {column.measurement: measured}, np.arange(len(signs))).values


def check_interval(values, form, rows, column):
    """Return the truth, which must be in each interval, or None if SQL has NULL."""
    try:
        truth = TRUTHS[form](rows)
    except ZeroDivisionError:
        assert (values.null | values.null_in_doubt).all(), (form, rows)
        return None
    rounding = column.description.grid * size(rows) / 2 if form == SUM else 0
    rounding += 4 * math.ulp(truth)
    holds = (values.low - rounding <= float(truth)) & (float(truth) <= values.high + rounding)
    assert bool(holds.all()), (form, rows, float(truth), values.low.max(), values.high.min())
    return float(truth), rounding


@pytest.fixture(autouse=True)
def no_noise(monkeypatch):
    monkeypatch.setattr(noise, "laplace", lambda rate, size: np.zeros(size, np.int64))


def worst_share_of_error(forms, seed):
    """Check a random query under ERROR. Return the largest error, as a share of the one allowed."""
    draw = random.Random(seed)
    names = draw.sample(sorted(set(BOUNDS) - {"far"}), 2)
    x, y = (high - low for low, high in map(BOUNDS.get, names))
    least, share = draw.choice([2, 3, 40, 5000]), draw.choice([0.003, 0.03, 0.2, 2])
    units = {COUNT: least, SUM: least * x, VAR_POP: x * x, VAR_SAMP: x * x}
    units |= {COVAR_POP: x * y, COVAR: x * y}
    errors = [share * units.get(form, x) * draw.choice([0.7, 1, 1.9]) for form in forms]
    items = ", ".join(f"{form} AS a{at}" for at, form in enumerate(forms))
    listed = ", ".join(f"a{at} = {error!r}" for at, error in enumerate(errors))
    text = f"SELECT {items} FROM t ERROR ({listed}) MIN COUNT {least}"
    query, worst = compiled(text.format(x=names[0], y=names[1]), DATASET), 0
    for rows in (table(draw, names, n) for n in (0, 1, least, least, least, 3 * least)):
        for form, error, column in zip(forms, errors, query.formulas.columns, strict=True):
            values = at_every_corner(query, column, names, rows)
            found = check_interval(values, form, rows, column)
            if form in (COUNT, SUM) or size(rows) >= least:
                assert not values.null.any()
                worst = max(worst, (np.abs(values.keys - found[0]).max() - found[1]) / error)
    return worst


@pytest.mark.parametrize("forms", SHARING, ids=lambda forms: " ".join(forms))
def test_no_noise_within_the_cells_error_breaks_the_promise(forms):
    worst = max(worst_share_of_error(forms, seed) for seed in range(runs(12)))
    print(f"\n{forms}: {worst:.3f} of the error")
    assert 0.3 < worst < 1


def test_a_bound_that_is_too_generous_would_be_noticed(monkeypatch):
    true = histograms.cell_error
    monkeypatch.setattr(histograms, "cell_error", lambda *x, **named: 1.2 * true(*x, **named))
    assert any(worst_share_of_error([VAR_POP], seed) > 1 for seed in range(12))


@pytest.mark.parametrize("forms", [*SHARING[-3:], [COVAR, *BY_SPEND]], ids=" ".join)
def test_intervals_hold_at_any_error_that_a_spend_buys(forms):
    for seed in range(runs(4 if BY_SPEND[0] in forms else 15)):
        draw = random.Random(seed)
        names = draw.sample(sorted(BOUNDS), 2)
        text = f"SELECT {', '.join(forms)} FROM t SPEND 1".format(x=names[0], y=names[1])
        query = compiled(text, DATASET)
        for measurement in query.measurements:
            measure = measurement.request.measure
            steps = max(measure.greatest - measure.least, 1) * draw.choice([0, 0.01, 0.4, 3, 50])
            measurement.request.goal.error = steps + 0.5
        for rows in (table(draw, names, n) for n in (0, 1, 2, 30, 10**4)):
            for form, column in zip(forms, query.formulas.columns, strict=True):
                check_interval(at_every_corner(query, column, names, rows), form, rows, column)
