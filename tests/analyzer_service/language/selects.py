"""Random SELECT queries at a tiny ERROR, and what DuckDB says that their answers must be."""

import itertools
import math
from dataclasses import dataclass, field
from decimal import Decimal

from apexdp._services.expressions import NUMBERS
from tests.analyzer_service.language.predicates import Writer, in_apex, in_duckdb
from tests.analyzer_service.language.worlds import Column

SLACK = 1e-3  # the error of sums and averages. Counts and ranks have 0.25, so they are exact.


@dataclass(frozen=True)
class Aggregate:
    function: str
    column: Column | None = None
    share: float = 0.5

    def __str__(self):
        share = f", {self.share}" * (self.function == "QUANTILE")
        return f"{self.function}({self.column.name if self.column else '*'}{share})"

    @property
    def error(self):
        return SLACK if self.function in ("SUM", "AVG") else 0.25

    @property
    def in_duckdb(self):
        if self.function == "COUNT":
            return str(self)
        name, (low, high) = self.column.name, self.column.declared
        function = self.function if self.function in ("SUM", "AVG") else "LIST"
        clamped = f"LEAST(GREATEST({name}, {low}), {high})::DOUBLE"
        return f"{function}({clamped}) FILTER ({name} IS NOT NULL)"

    def agrees(self, found, truth):
        """An empty group's average or quantile may be anything within the bounds."""
        if self.function in ("COUNT", "SUM"):
            return abs(found.value - (truth or 0)) <= SLACK
        if truth is None:
            return float(self.column.declared[0]) <= found.value <= float(self.column.declared[1])
        if self.function == "AVG":
            return abs(found.value - truth) <= SLACK and found.low <= truth <= found.high
        low, high = (found.value,) * 2 if found.low is None else (found.low, found.high)
        below, through = sum(x < low for x in truth), sum(x <= high for x in truth)
        narrow = high - low <= 0.01
        return narrow and below - self.error <= self.share * len(truth) <= through + self.error


@dataclass
class Select:
    source: str
    where: str
    groups: list
    reported: Aggregate | None
    chosen_by: Aggregate | None = None
    threshold: Decimal | None = None
    limit: int | None = None
    order: list = field(default_factory=list)  # a group's place or None, and whether it descends
    text: str = ""


def _aggregate(writer, functions):
    function = writer.pick(*functions)
    if function == "COUNT":
        return Aggregate(function, writer.pick(None, None, writer.column()))
    share = writer.pick(0, 0.1, 0.75, 1) if function == "QUANTILE" else 0.5
    return Aggregate(function, writer.column(NUMBERS, own=True), share)


def random_select(world, seed):
    writer = Writer(world, seed)
    pick, groups = writer.pick, []
    for each in (writer.groups() for _ in range(pick(0, 1, 1, 1, 2, 2, 3))):
        size = math.prod(len(x.conditions) for x in (*groups, each))
        if size <= 150 and each.conditions not in [x.conditions for x in groups]:
            groups.append(each)
    query = Select(
        world.source(pick("LEFT JOIN", "LEFT OUTER JOIN", "JOIN", "INNER JOIN")),
        pick("TRUE", writer.predicate(1), writer.predicate(2)),
        groups,
        _aggregate(writer, ["COUNT", "COUNT", "COUNT", "SUM", "AVG", "MEDIAN", "QUANTILE"]),
    )
    if choice := pick(None, None, "HAVING", "LIMIT"):
        functions = ["COUNT", "SUM", "AVG"][: 3 if choice == "HAVING" else 2]
        query.chosen_by = _aggregate(writer, functions)
        query.reported = pick(query.reported, query.chosen_by, None if groups else query.reported)
        if choice == "HAVING":
            query.threshold = Decimal(pick("-1", "0", "0.35", "2", "5"))
        else:
            query.limit = pick(1, 2, 3, 1000)
    if not query.limit or query.chosen_by == query.reported:
        keys = [*range(len(groups)), *[None] * bool(query.reported and not query.limit)]
        keys = writer.draw.sample(keys, min(pick(0, 1, 2), len(keys)))
        query.order = [(key, pick(True, False)) for key in keys]
    query.text = in_apex(_text(query, writer))
    return query


def _text(query, writer):
    pick = writer.pick
    items = [(at, each.text) for at, each in enumerate(query.groups)]
    items += [(None, str(query.reported))] * bool(query.reported)
    writer.draw.shuffle(items)
    listed, names = [], {}
    for position, (key, text) in enumerate(items, 1):
        alias = pick(None, f"item{position}")
        listed.append(f"{text} {pick('AS ', '')}{alias}" if alias else text)
        names[key] = [text, alias or text, str(position)]
    text = f"SELECT {', '.join(listed)} FROM {query.source}"
    text += f" WHERE {query.where}" * (query.where != "TRUE")
    if query.groups:
        text += f" GROUP BY {', '.join(pick(*names[at]) for at in range(len(query.groups)))}"
    chooser = names[None] if query.chosen_by == query.reported else [str(query.chosen_by)]
    two_measurements = query.chosen_by and query.reported not in (None, query.chosen_by)
    within = f" WITHIN {query.chosen_by.error}" if two_measurements else ""
    if query.threshold is not None:
        text += f" HAVING {pick(*chooser[:2])} {pick('>', '>=')} {query.threshold}{within}"
    order = [f"{pick(*chooser)} DESC"] if query.limit else []
    order += [pick(*names[key]) + (" DESC" if x else pick("", " ASC")) for key, x in query.order]
    text += f" ORDER BY {', '.join(order)}" * bool(order)
    text += f" LIMIT {query.limit}{within}" * bool(query.limit)
    text += f" ERROR {(query.reported or query.chosen_by).error} CONFIDENCE 0.999999999999"
    averages = any(x and x.function == "AVG" for x in (query.reported, query.chosen_by))
    return text + " MIN COUNT 1" * averages


def _truth(world, query, aggregate):
    """For each group, in the schema's order."""
    places = [f"g{at}.place" for at in range(len(query.groups))]
    joins = "".join(
        f" JOIN range({len(each.conditions)}) g{at}(place)"
        f" ON [{', '.join(f'({x})::BOOLEAN' for x in each.conditions)}][g{at}.place + 1]"
        for at, each in enumerate(query.groups)
    )
    rows = world.database.execute(
        in_duckdb(
            f"SELECT {', '.join([*places, aggregate.in_duckdb])} FROM {query.source}{joins} "
            f"WHERE {query.where} GROUP BY ALL"
        )
    ).fetchall()
    found = {row[:-1]: row[-1] for row in rows}
    return [found.get(each) for each in _places(query)]


def _places(query):
    return list(itertools.product(*(range(len(each.conditions)) for each in query.groups)))


def check(world, query, answer):
    places, listed = _places(query), [each.index for each in answer.bins]
    assert len(set(listed)) == len(listed)
    if query.chosen_by:
        _check_choice(query, _truth(world, query, query.chosen_by), set(listed))
    elif query.reported.function in ("COUNT", "SUM"):
        assert sorted(listed) == list(range(len(places)))
    else:  # a group that WHERE rules out has no average
        sizes = _truth(world, query, Aggregate("COUNT"))
        assert {at for at, size in enumerate(sizes) if size} <= set(listed)
    truth = query.reported and _truth(world, query, query.reported)
    for found in answer.bins:
        if query.reported:
            assert query.reported.agrees(found, truth[found.index]), (found, truth[found.index])
        else:
            assert found.value is None
        keys = (found.keys or {}).values()
        for groups, place, key in zip(query.groups, places[found.index], keys, strict=True):
            assert groups.keys is None or groups.keys[place] == key

    def sort_key(found, key):
        if key is None:
            return found.value
        place, keys = places[found.index][key], query.groups[key].keys
        return keys[place] if keys else place

    ordered = sorted(answer.bins, key=lambda found: found.index)
    order = [(None, True)] if query.limit and query.chosen_by == query.reported else []
    for key, descending in reversed(order + query.order):
        ordered.sort(key=lambda found, key=key: sort_key(found, key), reverse=descending)
    assert answer.bins == ordered


def _check_choice(query, truth, listed):
    """Ties, values equal to the threshold, and groups that WHERE may rule out can go either way."""
    counted = query.chosen_by.function != "AVG"
    known = [
        (at in listed, value or 0)
        for at, value in enumerate(truth)
        if value is not None or (counted and at in listed)
    ]
    bar, error = query.threshold, query.chosen_by.error
    if query.limit:
        assert len(listed) == min(query.limit, len(known))
        if not listed:
            return
        bar = sorted((value for _, value in known), reverse=True)[len(listed) - 1]
    for taken, value in known:
        assert value >= float(bar) - error if taken else value <= float(bar) + error, (value, bar)
    assert counted or all(truth[at] is not None for at in listed)
