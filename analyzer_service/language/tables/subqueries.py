"""Answers IN and EXISTS on look-up tables. Those are public, so each becomes a list of values."""

from bisect import bisect_right

from analyzer_service.language import syntax
from analyzer_service.language.rows.builder import folded
from analyzer_service.language.rows.functions import term_of
from analyzer_service.language.rows.predicates import rows_where
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, Comparison, Fault, Junction, Literal, Node
from analyzer_service.language.tables import trees
from analyzer_service.language.tables.inlining import Inliner, Rows
from analyzer_service.language.tables.joins import JoinedTable, attach, key_equalities, linked
from analyzer_service.language.tables.names import PlacedSubquery
from analyzer_service.language.tables.nesting import SHARE_OF_TOTAL, real_tables
from analyzer_service.query.conditions import EVERY_ROW, NO_ROW, RowSet, Within, joined
from analyzer_service.query.terms import Term, constant_at
from apexdp._common.schema import Constant
from apexdp._services.expressions import NUMBERS, TEXTS, TIMES
from apexdp._services.values import Key

_TESTS_PER_VALUE = 8  # listing one value takes as long as this many tests
_LEVELS = 5  # of the limit on nesting that a subquery in an expression takes


def answered(node: Node, inliner: Inliner) -> Node:
    """A resolved expression, with each IN or EXISTS subquery replaced by plain conditions.

    Any other subquery is refused. The tables that the expression names must be attached.
    """
    answers: dict[int, Node] = {}
    tested = {id(test) for each in syntax.walk(node) if (test := _subquery_of(each))}
    for each in syntax.walk(node):
        if isinstance(each, PlacedSubquery) and id(each) not in tested:
            _require_public(each, inliner)
            raise Fault(
                each.start,
                "A subquery is allowed only after IN or EXISTS. To read a value from a look-up "
                "table, LEFT JOIN it. If the value is the same for all rows, write it out.",
            )
    if not tested:
        return node

    def copy(each: Node) -> Node:
        return answers.get(id(each)) or trees.mapped(each, copy)

    for each in reversed(list(syntax.walk(node))):
        if subquery := _subquery_of(each):
            left = copy(each.left) if isinstance(each, Comparison) else None
            answers[id(each)] = _answer(each, subquery, left=left, inliner=inliner)
    return copy(node)


def public_rows(rows: Rows, inliner: Inliner) -> tuple[Term, list[Node]]:
    """Attach the tables of a query that reads only look-up tables.

    Returns the term for the key that identifies a row, and the conditions on the rows.
    """
    scope, labels = inliner.scope, {table.label for table in rows.tables}

    def follows_another(table: JoinedTable) -> bool:
        others = labels - {table.label}
        equal = key_equalities(table, rows.conditions)
        return bool(table.on) or any(trees.tables_in(on) & others for _, on in equal)

    first = min(rows.tables, key=follows_another)
    declared = scope.declared_on(first.lookup, first.place)
    start = (declared.looked_up.on if declared.looked_up else declared).place
    # The rows are those of the first table, so its key stands where a column of the dataset would.
    row = Term(first.label, text=first.called, kind=declared.kind, place=start)
    scope.join(first.label, first.lookup, on=row, called=first.called)
    rest = [table for table in rows.tables if table is not first]
    tables, conditions = linked(rest, rows.conditions, known={first.label}, scope=scope)
    for table in tables:
        attach(table, scope)
    matched = [trees.is_not_null(table.key) for table in tables if table.inner]
    return scope.column(first.key), [*matched, *(answered(x, inliner) for x in conditions)]


def _subquery_of(node: Node) -> PlacedSubquery | None:
    """The subquery that a node tests with IN or EXISTS, if it is such a test."""
    match node:
        case Comparison(operator="IN", right=[PlacedSubquery() as subquery]):
            return subquery
        case Call(function="EXISTS", arguments=[PlacedSubquery() as subquery]) if not (
            node.distinct or node.filter or node.window
        ):
            return subquery
    return None


def _require_public(subquery: PlacedSubquery, inliner: Inliner) -> None:
    around = subquery.names.query
    query = inliner.nesting.enter(subquery.select, around.ctes, around.depth + _LEVELS)
    for name in real_tables(query, inliner.nesting):
        if inliner.scope.table(name) is None:
            raise Fault(
                subquery.start,
                "This subquery reads the private rows, and a query may read them only in its FROM. "
                "If it is one number for all rows, ask for that first, and write it in its "
                f"place. {SHARE_OF_TOTAL}",
            )


def _answer(test: Node, subquery: PlacedSubquery, *, left: Node | None, inliner: Inliner) -> Node:
    """The condition for `left IN subquery`, or for `EXISTS subquery` if there is no `left`."""
    _require_public(subquery, inliner)
    scope, around, rows = inliner.scope, subquery.names.query, Rows()
    query = inliner.nesting.enter(subquery.select, around.ctes, around.depth + _LEVELS)
    columns = inliner.subquery(query, rows, outer=subquery.names).columns
    key, conditions = public_rows(rows, inliner)
    labels = {table.label for table in rows.tables}
    own = [each for each in conditions if trees.tables_in(each) <= labels]
    correlated = [each for each in conditions if not trees.tables_in(each) <= labels]
    keys = _keys(key, joined(True, (rows_where(each, scope) for each in own)), subquery)
    if left is None and not correlated:
        return Literal(test.start, test.end, bool(keys))
    if left is None:
        sides = _sides(correlated, labels)
        _require_one_type(*sides, scope)
        found = _membership(test, sides[0], _values(sides[1], key, keys, inliner) - {None}, inliner)
        return Junction(test.start, test.end, True, [found, trees.is_not_null(sides[0])])
    if len(columns) != 1:
        raise Fault(subquery.start, "A subquery after IN must have one column. Select one.")
    value = answered(inliner.resolver.aliased(columns[0], subquery), inliner)
    if outside := [*correlated, *[value] * (not trees.tables_in(value) <= labels)]:
        raise _correlated(outside[0])
    _require_one_type(left, value, scope)
    return _membership(test, left, _values(value, key, keys, inliner), inliner)


def _require_one_type(outer: Node, inner: Node, scope: Scope) -> None:
    """Refuse to compare two columns of different types. Constants are checked like any others."""
    if not any(isinstance(folded(each), Literal) for each in (outer, inner)):
        a, b = (term_of(each, scope).kind for each in (outer, inner))
        if a != b and not any(a in kinds and b in kinds for kinds in (NUMBERS, TEXTS, TIMES)):
            raise Fault(
                inner.start, f"This is of type {b}, but is compared with type {a}. Use one type."
            )


def _sides(correlated: list[Node], labels: set[str]) -> tuple[Node, Node]:
    """The outer and the inner side of the one equality that ties an EXISTS to the row."""
    match correlated:
        case [Comparison(left=a, operator="=", right=[b])]:
            for outer, inner in ((a, b), (b, a)):
                if trees.tables_in(inner) <= labels and not trees.tables_in(outer) & labels:
                    return outer, inner
    raise _correlated(correlated[-1])


def _correlated(node: Node) -> Fault:
    return Fault(
        node.start,
        "A subquery may use a column of the query around it only in one equality, after EXISTS. "
        "JOIN the look-up table instead, and put this in WHERE.",
    )


def _cells(term: Term, node: Node) -> list[tuple[Key, Key]]:
    if term.looked_up is None:
        raise _not_public(node)
    return term.looked_up.cells


def _not_public(node: Node) -> Fault:
    return Fault(
        node.start, "This is too intricate for a subquery. JOIN the look-up table instead."
    )


def _keys(key: Term, passing: RowSet, node: Node) -> set[Key]:
    """The keys of the rows that are in a set."""
    keys = {each for _, each in _cells(key, node)}
    if passing in (EVERY_ROW, NO_ROW):
        return keys if passing == EVERY_ROW else set()
    if not (isinstance(passing, Within) and key.looked_up and passing.term is key.looked_up.on):
        raise _not_public(node)
    return {each for each in keys if bisect_right(passing.values.edges, each) % 2}


def _values(node: Node, key: Term, keys: set[Key], inliner: Inliner) -> set[Constant | None]:
    """The values that an expression has in the rows of some keys."""
    if isinstance(constant := folded(node), Literal):
        if isinstance(constant.value, syntax.Interval):
            raise Fault(node.start, "A subquery cannot list lengths of time. Select a number.")
        return {constant.value} if keys else set()
    term = term_of(node, inliner.scope)
    if term.looked_up is None:
        raise _not_public(node)
    inliner.scope.spend(_TESTS_PER_VALUE * len(keys), node)
    return {None if x is None else constant_at(term.kind, x) for x in term.looked_up.cells_at(keys)}


def _membership(test: Node, left: Node, values: set[Constant | None], inliner: Inliner) -> Node:
    """The condition `left IN (values)`, which is never false if one of them is NULL."""
    start, end = test.start, test.end
    listed = sorted(each for each in values if each is not None)
    # IN refuses a text that a category does not declare, as a likely slip. BETWEEN does not.
    declared = {}
    if (
        not isinstance(folded(left), Literal)
        and (term := term_of(left, inliner.scope)).kind in TEXTS
    ):
        declared = term.values
    usual = [Literal(start, end, x) for x in listed if not declared or x in declared]
    unusual = [Literal(start, end, x) for x in listed if declared and x not in declared]
    parts: list[Node] = [Comparison(start, end, left, "IN", [*usual])] if usual else []
    parts += [Comparison(start, end, left, "BETWEEN", [each, each]) for each in unusual]
    parts += [Literal(start, end, None)] * (None in values)
    if len(parts) > 1:
        return Junction(start, end, False, parts)
    return parts[0] if parts else Literal(start, end, False)
