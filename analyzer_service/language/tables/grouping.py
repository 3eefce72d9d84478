"""Resolves the names in the SELECT that aggregates, where aliases compete with columns."""

from collections.abc import Mapping
from decimal import Decimal

from analyzer_service.language import syntax
from analyzer_service.language.syntax import Call, Item, Literal, Name, Node, Select, Star
from analyzer_service.language.tables import trees
from analyzer_service.language.tables.inlining import require_few
from analyzer_service.language.tables.names import Column, Namespace, Resolver, word_in


class GroupedNames:
    """Resolves the clauses of one SELECT, other than FROM and WHERE.

    Only a whole ORDER BY key may still be an alias afterwards. Positions stay as they are.
    """

    def __init__(self, names: Namespace, resolver: Resolver) -> None:
        self._names, self._resolver, self._select = names, resolver, _with_column_all(names)
        self.aliases: dict[str, Column] = {}
        self._keys = self._key_shapes()
        self._key_sizes = {len(each) for each in self._keys}
        self._rolled_up: dict[object, Column] = {}  # by the shapes of their values
        self._items: list[Item] = []
        for item in self._select.items:
            self._add(item)
            require_few(self._items, item.value)

    def resolved(self) -> Select:
        """The SELECT with its names resolved."""
        select, having = self._select, self._select.having
        return select._replace(
            items=self._items,
            grouping=[self._group(node) for node in select.grouping],
            having=having and having._replace(condition=self._output(having.condition)),
            qualify=select.qualify and self._output(select.qualify),
            ordering=[key._replace(by=self._sort_key(key.by)) for key in select.ordering],
        )

    def _add(self, item: Item) -> None:
        """Add the items that one entry of the SELECT list stands for, under their names in SQL."""
        node, alias = item
        if isinstance(node, Star):
            for column in self._names.starred(node):
                self._items.append(_named(self._resolver.value(column, node), column.name))
            return
        value = self._output(node)
        if alias:
            self.aliases.setdefault(alias.casefold(), Column(alias, value))
        if isinstance(node, Name) and not alias:
            self._items.append(_named(value, node.name))
        else:
            self._items.append(Item(value, alias))

    def _key_shapes(self) -> set[tuple[object, ...]]:
        """The shapes of the expressions that GROUP BY names, as the query writes them."""
        items = self._select.items
        keys: list[Node] = []
        for node in self._select.grouping:
            sets = node.sets if isinstance(node, syntax.GroupingSets) else [[node]]
            keys += {id(key): key for members in sets for key in members}.values()
        chosen = set()  # the indexes of the items that they refer to
        for key in keys:
            for at, (value, alias) in enumerate(items):
                match key:
                    case Star() if not any(map(trees.is_aggregate, syntax.walk(value))):
                        chosen.add(at)
                    case Literal(value=Decimal() as position) if position == at + 1:
                        chosen.add(at)
                    case Name(table=None) if alias and alias.casefold() == key.name.casefold():
                        chosen |= set() if self._is_own_column(key) else {at}
        keys += [items[at].value for at in chosen]
        return {trees.shape(key, tables=False) for key in keys}

    def _is_own_column(self, node: Name) -> bool:
        """Whether a name is a column of the private rows. Only those hide an alias in GROUP BY."""
        wanted = node.name.casefold()
        return any(each.private and wanted in each.by_name for each in self._names.listed)

    def _group(self, node: Node) -> Node:
        if isinstance(node, syntax.GroupingSets):
            self._require_own_values(node)
            return trees.mapped(node, self._group)
        alias = _alias(node, self.aliases)
        if alias and isinstance(node, Name) and not self._is_own_column(node):
            return _no_position(self._resolver.aliased(alias, node), node)
        return _no_position(self._resolver.resolved(node, self._names, self.aliases), node)

    def _require_own_values(self, sets: syntax.GroupingSets) -> None:
        """Refuse a name in ROLLUP or the like that stands for a constant, or for another key.

        Once it is replaced by its value, nothing would tell where a subtotal makes it NULL.
        """
        for node in {id(each): each for each in syntax.children(sets)}.values():
            if isinstance(node, Name):
                value, column = self._group(node), self._names.find(node)
                first = column and self._rolled_up.setdefault(trees.shape(value), column)
                if first is not column or not trees.tables_in(value):
                    raise syntax.Fault(
                        node.start,
                        "This is a constant, or has the same value as another key, so it makes no "
                        "subtotal of its own. Remove it.",
                    )

    def _sort_key(self, node: Node) -> Node:
        if isinstance(node, Name) and not node.table:
            wanted = node.name.casefold()
            if any(alias and alias.casefold() == wanted for _, alias in self._items):
                return node
            for value, alias in self._items:
                if not alias and isinstance(value, Name) and value.name.casefold() == wanted:
                    return Name(node.start, node.end, value.name, value.table)
        return _no_position(self._output(node), node)

    def _output(self, top: Node) -> Node:
        """An expression over the groups. An alias hides a column, except in a key or aggregate."""
        sizes: dict[int, int] = {}
        with_alias: set[int] = set()
        for each in reversed(list(syntax.walk(top))):
            inside = [*map(id, syntax.children(each))]
            sizes[id(each)] = 1 + sum(sizes[child] for child in inside)
            if _alias(each, self.aliases) or not with_alias.isdisjoint(inside):
                with_alias.add(id(each))

        def is_key(node: Node) -> bool:
            fits = sizes[id(node)] in self._key_sizes
            return fits and trees.shape(node, tables=False) in self._keys

        def resolved(node: Node, depth: int) -> Node:
            if id(node) not in with_alias or trees.is_aggregate(node) or is_key(node):
                return self._resolver.resolved(node, self._names, self.aliases, depth=depth)
            if alias := _alias(node, self.aliases):
                return self._resolver.aliased(alias, node, depth)
            word = word_in(node, depth)
            return trees.mapped(node, lambda x: x if x is word else resolved(x, depth + 1))

        return resolved(top, 0)


def _with_column_all(names: Namespace) -> Select:
    """The SELECT, with GROUP BY ALL and ORDER BY ALL naming the column `all` if there is one."""

    def named(node: Node) -> Node:
        name = Name(node.start, node.end, "all")
        return name if isinstance(node, Star) and names.find(name) else node

    select = names.query.select
    ordering = [key._replace(by=named(key.by)) for key in select.ordering]
    return select._replace(grouping=[*map(named, select.grouping)], ordering=ordering)


def _alias(node: Node, aliases: Mapping[str, Column]) -> Column | None:
    return aliases.get(node.name.casefold()) if isinstance(node, Name) and not node.table else None


def _named(value: Node, name: str) -> Item:
    """An item whose column is called `name`. It has an alias only if it needs one."""
    return Item(value, None if isinstance(value, Name) and value.name == name else name)


def _no_position(value: Node, written: Node) -> Node:
    """A key's value, as `0 + n` if a name stood for a number that would be read as a position."""
    if value is not written and isinstance(value, Literal) and isinstance(value.value, Decimal):
        zero = Literal(value.start, value.end, Decimal(0))
        return Call(value.start, value.end, "+", [zero, value])
    return value
