"""The twelve queries of the APEx paper (Ge et al., SIGMOD 2019), and its Table 2.

The paper does not list the bins of QT2 and QT4. Here they take values from many columns in turn.
"""

import itertools
from dataclasses import dataclass
from decimal import Decimal

CONFIDENCE = 0.9995
PAPER_ROWS = {"adult": 32_561, "taxi": 9_710_124}
ERROR_SHARE = Decimal("0.02")

# The first nine values of each category, which is as far as QT2 gets.
_ADULT_VALUES = {
    "workclass": "Private Self-emp-not-inc Self-emp-inc Federal-gov Local-gov State-gov "
    "Without-pay Never-worked",
    "education": "Bachelors Some-college 11th HS-grad Prof-school Assoc-acdm Assoc-voc 9th 7th-8th",
    "marital_status": "Married-civ-spouse Divorced Never-married Separated Widowed "
    "Married-spouse-absent Married-AF-spouse",
    "occupation": "Tech-support Craft-repair Other-service Sales Exec-managerial Prof-specialty "
    "Handlers-cleaners Machine-op-inspct Adm-clerical",
    "relationship": "Wife Own-child Husband Not-in-family Other-relative Unmarried",
    "race": "White Asian-Pac-Islander Amer-Indian-Eskimo Other Black",
    "sex": "Female Male",
    "native_country": "United-States Cambodia England Puerto-Rico Canada Germany "
    "Outlying-US(Guam-USVI-etc) India Japan",
}


@dataclass(frozen=True)
class Query:
    name: str
    dataset: str
    bins: list[str]  # plain SQL, so that another engine can count them
    paper_epsilon: dict[str, float]  # by our name for the mechanism, at 2% of the paper's rows
    paper_cost: float  # ε × α of the paper's best mechanism
    threshold_share: Decimal | None = None
    k: int | None = None

    def error(self, rows, share=ERROR_SHARE):
        return Decimal(share) * rows

    def threshold(self, rows):
        return None if self.threshold_share is None else self.threshold_share * rows

    def text(self, rows, share=ERROR_SHARE):
        """The query for a table of so many rows, with an error of that share of them."""
        having = "" if self.threshold_share is None else f"HAVING COUNT(*) > {self.threshold(rows)}"
        limit = "" if self.k is None else f"ORDER BY COUNT(*) LIMIT {self.k}"
        return (
            f"BIN {self.dataset} ON COUNT(*) WHERE W = {{{', '.join(self.bins)}}} {having}{limit} "
            f"ERROR {self.error(rows, share)} CONFIDENCE {CONFIDENCE}"
        )


def _edges(width, count, start=0):
    return [f"{(start + Decimal(width) * step).normalize():f}" for step in range(count + 1)]


def histogram(column, width, count=100, start=0):
    pairs = itertools.pairwise(_edges(width, count, start))
    return [f"{column} >= {low} AND {column} < {high}" for low, high in pairs]


def below(column, width, count=100):
    return [f"{column} < {edge}" for edge in _edges(width, count)[1:]]


def prefixes(column, width, count=100):
    return [f"{column} >= 0 AND {each}" for each in below(column, width, count)]


def _equal(column, values):
    return [f"{column} = {value!r}" for value in values]


def _category(column):
    return _equal(column, _ADULT_VALUES[column].split())


def _crossed(first, second):
    return [f"{one} AND {other}" for one in first for other in second]


def _interleaved(*columns):
    values = itertools.chain.from_iterable(itertools.zip_longest(*columns))
    return list(filter(None, values))[:100]


def _adult_columns():
    return _interleaved(
        _equal("age", range(1, 10)),
        *map(_category, ("workclass", "education")),
        _equal("education_num", range(1, 10)),
        *map(_category, ("marital_status", "occupation", "relationship", "race", "sex")),
        *(histogram(column, 50, 9) for column in ("capital_gain", "capital_loss")),
        _equal("hours_per_week", range(1, 10)),
        _category("native_country"),
    )


def _taxi_columns():
    amounts = "trip_distance fare_amount extra tip_amount tolls_amount total_amount"
    codes = (
        "vendor_id passenger_count rate_code_id pickup_location_id dropoff_location_id payment_type"
    )
    return _interleaved(
        *(histogram(column, 1, 9) for column in amounts.split()),
        *(_equal(column, range(1, 9)) for column in codes.split()),
    )


_BINS = {
    "QW1": histogram("capital_gain", 50),
    "QW2": prefixes("capital_gain", 50),
    "QW3": prefixes("trip_distance", "0.1"),
    "QW4": _crossed(histogram("total_amount", 1, 10), _equal("passenger_count", range(1, 11))),
    "QI1": below("capital_gain", 50),
    "QI2": _crossed(histogram("capital_gain", 100, 50), _category("sex")),
    "QI3": histogram("fare_amount", "0.1"),
    "QI4": below("total_amount", "0.1"),
    "QT1": _equal("age", range(100)),
    "QT2": _adult_columns(),
    "QT3": _crossed(*(histogram(f"{end}_location_id", 27, 10, 1) for end in ("pickup", "dropoff"))),
    "QT4": _taxi_columns(),
}

# The best mechanism's cost, then ε under LM, SM, MPM (a median) and LTM.
_TABLE_2 = {
    "QW1": (12.2, 0.01874, 0.0988, None, None),
    "QW2": (68.06, 1.8743, 0.10451, None, None),
    "QW3": (69.91, 0.00629, 0.00036, None, None),
    "QW4": (12.21, 0.00006, 0.00033, None, None),
    "QI1": (66.89, 1.76786, 0.10271, 0.63644, None),
    "QI2": (4.14, 0.01768, 0.10506, 0.00636, None),
    "QI3": (5.53, 0.00006, 0.00033, 0.00003, None),
    "QI4": (66.03, 0.00593, 0.00034, 0.0064, None),
    "QT1": (23.03, 0.03536, None, None, 0.35358),
    "QT2": (230.26, 266.2459, None, None, 0.35358),
    "QT3": (23.03, 0.00012, None, None, 0.00119),
    "QT4": (231.1, 1.40857, None, None, 0.00119),
}


def _query(name):
    cost, *epsilons = _TABLE_2[name]
    names = ("laplace", "strategy", "multi_poking", "laplace_top_k")
    return Query(
        name,
        "adult" if name[2] in "12" else "taxi",
        _BINS[name],
        {mechanism: each for mechanism, each in zip(names, epsilons, strict=True) if each},
        cost,
        threshold_share=Decimal("0.1") if name[1] == "I" else None,
        k=10 if name[1] == "T" else None,
    )


QUERIES = {name: _query(name) for name in _BINS}
