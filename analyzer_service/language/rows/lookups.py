"""Works out the functions of look-up columns, which are public, so that only a key is left to read.

While an expression is built, a look-up column is a column under a name of its own. A part that
reads only such columns, all found by one column of the dataset, depends on that key alone. It is
evaluated here for every key. The data service then gets a set of keys, or a LOOKUP of the results.
"""

from collections.abc import Mapping
from operator import itemgetter

from analyzer_service.language.rows.folding import extra_tests
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Node
from analyzer_service.query.terms import LookedUp, Term
from apexdp._services import expressions
from apexdp._services.expressions.batches import LISTS
from apexdp._services.values import Key
from apexdp.v1 import workload_pb2 as pb

# Work is counted in tests: see `Scope.spend`.
_TESTS_PER_KEY = 4  # this covers as many parts of an expression
_CHARACTERS_PER_TEST = 16


def sole_key(expression: pb.Expression, columns: Mapping[str, Term]) -> Term | None:
    """The column by which every column of an expression is looked up, if there is one."""
    sources = [columns[name].looked_up for name in _names(expression)]
    keys = {source.on if source else None for source in sources}
    return keys.pop() if len(keys) == 1 else None


def computed(
    expression: pb.Expression, columns: Mapping[str, Term], scope: Scope, node: Node
) -> LookedUp:
    """The values of an expression that has a `sole_key`, at every key."""
    sources = {name: found for name in _names(expression) if (found := columns[name].looked_up)}
    keys = list({key for source in sources.values() for _, key in source.cells})
    kinds = {name: columns[name].kind for name in sources}
    inside = list(expressions.parts(expression))
    more = max(len(inside) - _TESTS_PER_KEY, 0)
    slow = sum(map(extra_tests, inside))
    scope.spend(len(keys) * (_TESTS_PER_KEY + more + slow), node)
    if more:
        texts = (x.cells for name, x in sources.items() if kinds[name] in expressions.TEXTS)
        length = sum(len(cell) for cells in texts for cell, _ in cells)
        scope.spend(more * length // _CHARACTERS_PER_TEST**2, node)

    # The last row stands for every key that has no row.
    cells = {
        name: expressions.Cells.listing(kinds[name], [*source.cells_at(keys), None])
        for name, source in sources.items()
    }
    *values, missing = expressions.evaluate(expression, cells, len(keys) + 1).listed()
    pairs = list(zip(values, keys, strict=True))
    return next(iter(sources.values()))._replace(
        cells=sorted(pair for pair in pairs if pair[0] is not None),
        missing=missing,
        nulls=[] if missing is None else sorted(key for value, key in pairs if value is None),
    )


def resolved(
    expression: pb.Expression, columns: Mapping[str, Term], scope: Scope, node: Node
) -> pb.Expression:
    """An expression that has the same values, and reads only the dataset's own columns."""
    if not any(columns[name].looked_up for name in _names(expression)):
        return expression
    if sole_key(expression, columns):
        kind = expressions.type_of(expression, {name: x.kind for name, x in columns.items()}) or ""
        source = computed(expression, columns, scope=scope, node=node)
        found = _by_key(source, "text" if kind == "category" else kind)
        scope.spend(found.ByteSize() // _CHARACTERS_PER_TEST, node)
        return found
    copy = pb.Expression()
    copy.CopyFrom(expression)
    del copy.arguments[:]
    copy.arguments.extend(
        resolved(each, columns, scope=scope, node=node) for each in expression.arguments
    )
    return copy


def _names(expression: pb.Expression) -> list[str]:
    """The columns that an expression reads."""
    read = (x.text for x in expressions.parts(expression) if x.function == pb.FUNCTION_COLUMN)
    return list(dict.fromkeys(read))


def _by_key(source: LookedUp, kind: str) -> pb.Expression:
    """The expression that finds a look-up term's value from the key."""
    key = pb.Expression(function=pb.FUNCTION_COLUMN, text=source.on.name)
    pairs = sorted((x for x in source.cells if x[0] != source.missing), key=itemgetter(1))
    found = pb.Expression(
        function=pb.FUNCTION_LOOKUP,
        arguments=[key],
        text=kind,
        keys=pb.Constants(**{LISTS[source.on.kind]: [each for _, each in pairs]}),
        values=pb.Constants(**{LISTS[kind]: [value for value, _ in pairs]}),
    )
    if source.missing is None:
        return found
    found = pb.Expression(
        function=pb.FUNCTION_COALESCE, arguments=[found, _constant(source.missing, kind)]
    )
    if not source.nulls:
        return found
    keys = pb.Constants(**{LISTS[source.on.kind]: source.nulls})
    is_null = pb.Expression(function=pb.FUNCTION_IN, arguments=[key], keys=keys)
    null = pb.Expression(function=pb.FUNCTION_NULL, text=kind)
    return pb.Expression(function=pb.FUNCTION_CASE, arguments=[is_null, null, found])


def _constant(key: Key, kind: str) -> pb.Expression:
    if kind == "text":
        return pb.Expression(function=pb.FUNCTION_TEXT, text=key)
    if kind == "number":
        return pb.Expression(function=pb.FUNCTION_NUMBER, number=key)
    return pb.Expression(function=pb.FUNCTION_CONSTANT, text=kind, integer=key)
