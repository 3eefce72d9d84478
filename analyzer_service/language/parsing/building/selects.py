"""Builds the syntax of a SELECT and its clauses."""

from sqlglot import exp

from analyzer_service.language import syntax
from analyzer_service.language.parsing.building import calls, endings
from analyzer_service.language.parsing.building.builder import Builder
from analyzer_service.language.parsing.building.groupings import grouping
from analyzer_service.language.parsing.lexing.tokens import NAME
from analyzer_service.language.syntax import Fault, Name, Node, Star
from apexdp._errors import excerpt


def select(builder: Builder, tree: exp.Expr) -> syntax.Select:
    """A SELECT, up to its accuracy clauses."""
    clauses = builder.checked(tree, exp.Select).args
    outer_windows, builder.named_windows = builder.named_windows, []
    first = builder.at
    ctes = _ctes(builder, clauses.get("with_"))
    builder.expect("SELECT")
    word = builder.take("DISTINCT", "ALL")
    items = [_item(builder, each) for each in builder.listed(clauses["expressions"])]
    builder.take(",")
    builder.expect("FROM")
    table = _table(builder, builder.checked(clauses.get("from_"), exp.From).this)
    joins = [_join(builder, each) for each in clauses.get("joins") or []]
    where = _condition(builder, "WHERE", clauses.get("where"))
    groups = grouping(builder, clauses.get("group"))
    condition = _condition(builder, "HAVING", clauses.get("having"))
    having = syntax.Having(condition, endings.within(builder)) if condition else None
    windows = _windows(builder, clauses.get("windows") or [])
    qualify = _condition(builder, "QUALIFY", clauses.get("qualify"))
    ordering = calls.ordering(builder, clauses.get("order"))
    resolve_windows(builder, windows)
    builder.named_windows = outer_windows
    stars = _stars(builder, first, [groups, [key.by for key in ordering]])
    return syntax.Select(
        items=items,
        table=table,
        joins=joins,
        where=where,
        grouping=[stars.get(each.start, each) for each in groups],
        having=having,
        ordering=[key._replace(by=stars.get(key.by.start, key.by)) for key in ordering],
        limit=endings.limit(builder),
        accuracy=None,
        distinct=Node(word.start, word.end) if word and word.key == "DISTINCT" else None,
        qualify=qualify,
        ctes=ctes or (),
    )


def subquery(builder: Builder, tree: exp.Expr) -> syntax.Subquery:
    """A SELECT in parentheses."""
    while isinstance(tree, exp.Subquery):
        tree = builder.checked(tree).this
    start, brackets = builder.expect("(").start, 1
    while builder.take("("):
        brackets += 1
    inner = select(builder, tree)
    if word := builder.take(*endings.ACCURACY_WORDS):
        raise Fault(word.start, "The accuracy clauses come once, at the end of the whole query.")
    for _ in range(brackets):
        builder.expect(")")
    return syntax.Subquery(start, builder.end, inner)


def resolve_windows(builder: Builder, windows: dict[str, syntax.Window]) -> None:
    """Give each call that names a window the definition of that window."""
    for call, name in builder.named_windows:
        assert call.window is not None
        call.window = calls.extended(call.window, name, windows)
        builder.repeats = True


def _stars(builder: Builder, first: int, clauses: list[list[Node]]) -> dict[int, Star]:
    """The ALL of GROUP BY ALL and ORDER BY ALL, by its place, unless it is a name elsewhere."""
    alone = [nodes[0] for nodes in clauses if len(nodes) == 1 and isinstance(nodes[0], Name)]
    places = {
        each.start: Star(each.start, each.end) for each in alone if each.end - each.start == 3
    }
    if not places:
        return {}
    tokens = builder.tokens[first : builder.at]
    words = [each for each in tokens if each.role == NAME and each.unquoted.upper() == "ALL"]
    if any(each.start not in places for each in words):
        return {}
    return {each.start: places[each.start] for each in words}


def _ctes(builder: Builder, tree: exp.Expr | None) -> list[syntax.Table]:
    if tree is None:
        return []
    builder.expect("WITH")
    tables = []
    for each in builder.listed(builder.checked(tree, exp.With).expressions):
        name, columns = builder.name().name, _names(builder)
        builder.expect("AS")
        # Whether a subquery is materialized changes no answer.
        if builder.take("NOT"):
            builder.expect("MATERIALIZED")
        else:
            builder.take("MATERIALIZED")
        query = subquery(builder, builder.checked(each, exp.CTE).this)
        tables.append(syntax.Table(query, name, [each.name for each in columns] or ()))
    return tables


def _item(builder: Builder, tree: exp.Expr) -> syntax.Item:
    if not isinstance(tree, exp.Alias):
        return syntax.Item(builder.value(tree), None)
    node = builder.value(builder.checked(tree).this)
    if isinstance(node, Star):
        raise Fault(builder.peek().start, "* cannot have an alias.")
    builder.take("AS")
    return syntax.Item(node, builder.name(or_text=True).name)


def _table(builder: Builder, tree: exp.Expr) -> syntax.Table:
    builder.checked(tree, exp.Table, exp.Subquery)
    name = subquery(builder, tree) if isinstance(tree, exp.Subquery) else builder.name()
    if not tree.args.get("alias"):
        return syntax.Table(name, None)
    builder.take("AS")
    return syntax.Table(name, builder.name().name, [each.name for each in _names(builder)] or ())


def _names(builder: Builder) -> list[Name]:
    """The names in parentheses, if a list comes next."""
    names = []
    if builder.take("("):
        names.append(builder.name())
        while builder.expect(",", ")").key == ",":
            names.append(builder.name())
    return names


def _join(builder: Builder, tree: exp.Expr) -> syntax.Join:
    builder.checked(tree, exp.Join)
    word = builder.expect(",", "JOIN", "INNER", "LEFT", "CROSS").key
    if word == "LEFT":
        builder.take("OUTER")
    if word not in (",", "JOIN"):
        builder.expect("JOIN")
    table = _table(builder, tree.this)
    on = builder.value(tree.args.get("on")) if builder.take("ON") else None
    using = _names(builder) if builder.take("USING") else ()
    return syntax.Join(
        table, inner=word != "LEFT", on=on, using=using, comma=word in (",", "CROSS")
    )


def _condition(builder: Builder, word: str, tree: exp.Expr | None) -> Node | None:
    if tree is None:
        return None
    builder.expect(word)
    return builder.value(builder.checked(tree).this)


def _windows(builder: Builder, trees: list[exp.Expr]) -> dict[str, syntax.Window]:
    """The definitions in a WINDOW clause, by their names in lower case."""
    windows: dict[str, syntax.Window] = {}
    if trees:
        builder.expect("WINDOW")
    for tree in builder.listed(trees):
        name, waiting = builder.name(), len(builder.named_windows)
        builder.expect("AS")
        base, window = calls.window(builder, builder.checked(tree, exp.Window))
        if len(builder.named_windows) > waiting:
            raise Fault(name.start, "A window cannot have a window function inside it.")
        if name.name.casefold() in windows:
            raise Fault(name.start, f"The window {excerpt(name.name)} is defined twice. Keep one.")
        windows[name.name.casefold()] = calls.extended(window, base, windows) if base else window
    return windows
