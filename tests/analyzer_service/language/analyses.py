"""Random queries over the whole language, each with the same query for DuckDB.

DuckDB gets it in two steps: a table `grouped` of the keys and aggregates, and then the formulas
over that. `oracle.py` runs both, and compares the results.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from apexdp import InvalidQuery
from tests.analyzer_service.language.aggregates import AggregateWriter, InfiniteWriter
from tests.analyzer_service.language.predicates import in_apex, in_duckdb
from tests.analyzer_service.language.results import Item, ResultWriter
from tests.analyzer_service.language.worlds import literal

_MOST_GROUPS = 150
_COMPUTED = [  # keys that must be accepted
    "FLOOR({integer} / 3) * 3",
    "ROUND({number})",
    "CEIL({number} / 0.5)",
    "{integer} % 3",
    "{integer} {plus} {integer}",
    "COALESCE({integer}, -99)",
    "CASE WHEN {boolean} THEN 'yes' WHEN {number} < 0.3 THEN 'low' END",
    "CASE WHEN {integer} < 2 THEN 'small' ELSE 'large' END",
    "CAST({timestamp} AS DATE)",
    "STRFTIME({timestamp}, '%Y-%m')",
    "DAYNAME({date})",
]


class Key(NamedTuple):
    text: str
    truth: str  # in DuckDB
    declared: str  # the condition in DuckDB that its value is one of the declared groups
    size: int


@dataclass(frozen=True, kw_only=True)
class Analysis:
    text: str  # without its accuracy clause
    averaged: bool  # an ERROR needs MIN COUNT
    rows: str  # in DuckDB: FROM and WHERE
    keys: list[Key]
    grouped: str  # in DuckDB: the columns k0, k1, ..., level, a0, a1, ...
    if_empty: list[str]  # each aggregate's value for a group without rows
    result: object  # a `results.Result`


def random_analysis(world, seed, declared_keys, *, by_error=False):
    """`declared_keys(key, rows)` lists the groups that the schema gives a GROUP BY item."""
    writer = InfiniteWriter(world, seed)
    pick = writer.pick
    join = pick("LEFT JOIN", "LEFT JOIN", "JOIN")
    tests = [_test(writer) for _ in range(pick(0, 0, 1, 1, 2))]
    rows = world.source(join) + _where(tests)
    keys = []
    for _ in range(pick(0, 1, 1, 1, 2, 2, 3)):
        key = _key(writer, in_apex(rows), declared_keys)
        small = key and math.prod(each.size + 1 for each in (*keys, key)) <= _MOST_GROUPS
        if small and not any(_reads_the_same(world, key, each) for each in keys if pick(1, 1, 0)):
            keys += [key] * (key.truth not in [each.truth for each in keys])
    making = AggregateWriter(writer, by_error=by_error)
    aggregates = [making.aggregate() for _ in range(pick(1, 1, 2, 3, 4))]

    sets = pick(*[None] * 5, "ROLLUP ({})", "ROLLUP ({})", "CUBE ({})", "GROUPING SETS ({}, ())")
    sets = sets if keys else None
    names = [f"k{at}" for at in range(len(keys))]
    prefix, source, texts = _source(writer, join, tests, [each.text for each in keys])
    items = [Item(f"⟦{x}¦{name}⟧", "key") for x, name in zip(texts, names, strict=True)]
    if sets:
        items.append(Item(f"⟦GROUPING({', '.join(texts)})¦level⟧", "key"))
    values = [Item(f"⟦{each.text}¦a{at}⟧", each.kind) for at, each in enumerate(aggregates)]
    source += _group_by(sets, texts)
    result = ResultWriter(writer).result(items, values, source=source, prefix=prefix)

    computed = ", ".join(["*", *(f"{x.truth} AS k{at}" for at, x in enumerate(keys))])
    listed = [*names, f"GROUPING({', '.join(names)}) AS level" if keys else "0 AS level"]
    listed += [f"{each.truth} AS a{at}" for at, each in enumerate(aggregates)]
    declared = [
        f"({x} IS NULL OR {k.declared.format(x)})" for x, k in zip(names, keys, strict=True)
    ]
    grouped = (
        f"SELECT * FROM (SELECT {', '.join(listed)} FROM (SELECT {computed} FROM {in_duckdb(rows)})"
        f" AS z{_group_by(sets, names)}){_where(declared)}"
    )
    return Analysis(
        text=in_apex(result.text),
        averaged=any(each.averaged for each in aggregates),
        rows=in_duckdb(rows),
        keys=keys,
        grouped=grouped,
        if_empty=[each.if_empty for each in aggregates],
        result=result,
    )


def _where(tests):
    return f" WHERE {' AND '.join(f'({each})' for each in tests)}" * bool(tests)


def _group_by(sets, keys):
    return f" GROUP BY {(sets or '{}').format(', '.join(keys))}" * bool(keys)


def _reads_the_same(world, one, other):
    return any(x.name in one.text and x.name in other.text for x in world.columns)


def _test(writer):
    on, negated = writer.world.on.name, writer.pick("", "NOT ")
    chosen = writer.pick("y.rank > 1", "y.zone IS NOT NULL", "y.zone LIKE 'a%'")
    return writer.pick(
        *(writer.predicate(depth) for depth in (0, 0, 1, 1, 2)),
        f"{writer.predicate(0)} OR {writer.predicate(0)}",
        f"{on} {negated}IN (SELECT key FROM z AS y WHERE {chosen})",
        f"{negated}EXISTS (SELECT 1 FROM z AS y WHERE y.key = {on} AND {chosen})",
    )


def _source(writer, join, tests, keys):
    """One of several ways to write the same rows: any WITH, the FROM and WHERE, and the keys."""
    world, pick = writer.world, writer.pick
    shape = pick("plain", "plain", "comma", "subquery", "with")
    if shape == "comma" and join == "JOIN":
        return "", in_apex(f"{world.name}, z{_where([f'{world.on.name} = z.key', *tests])}"), keys
    if shape in ("plain", "comma"):
        return "", in_apex(world.source(join) + _where(tests)), keys
    named = [x if x.startswith(("HISTOGRAM", "VALUES")) else f"g{at}" for at, x in enumerate(keys)]
    listed = [f"{world.name}.*", "zone", "z.rank"]
    listed += [f"{x} AS {name}" for x, name in zip(keys, named, strict=True) if x != name]
    inner = in_apex(f"SELECT {', '.join(listed)} FROM {world.source(join)}{_where(tests[:1])}")
    rest = in_apex(_where(tests[1:]))
    if shape == "with":
        return f"WITH kept AS ({inner}) ", f"kept AS z{rest}", named
    return "", f"({inner}) AS z{rest}", named


def _key(writer, rows, declared_keys):
    """A GROUP BY item, or None if it drew one that cannot be used."""
    shape = writer.pick("listed", "listed", "listed", "computed", "computed", "any")
    if shape == "listed":
        return _listed(writer.groups(), writer.world, declared_keys)
    if shape == "computed":
        text = writer.filled(writer.pick(*_COMPUTED))
    else:
        text = writer.value(writer.pick("integer", "decimal", "text", "boolean", "date"), 1)
    try:
        values = declared_keys(in_apex(text), rows)
    except InvalidQuery:
        if shape == "computed":
            raise
        return None
    return Key(in_apex(text), in_duckdb(text), _one_of(values), len(values))


def _listed(groups, world, declared_keys):
    text = in_apex(groups.text)
    if groups.keys is not None:
        truth = in_duckdb(groups.text.removeprefix("VALUES"))
        return Key(text, truth, _one_of(groups.keys), len(groups.keys))
    if text.startswith("PREFIX"):  # its groups overlap, which SQL cannot say
        return None
    labels = [*map(literal, declared_keys(text, world.source())), "'outside'"]
    cases = zip(groups.conditions, labels[:-1], strict=True)
    truth = (
        f"CASE {' '.join(f'WHEN {test} THEN {label}' for test, label in cases)} "
        f"WHEN ({groups.conditions[0]}) IS NOT NULL THEN 'outside' END::ENUM({', '.join(labels)})"
    )
    return Key(text, in_duckdb(truth), "{} <> 'outside'", len(labels))


def _one_of(values):
    return f"{{}} IN ({', '.join(map(literal, values))})" if values else "FALSE"
