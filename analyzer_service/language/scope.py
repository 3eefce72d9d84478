"""Resolves the names in one query, and limits the work that compiling it may take."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from analyzer_service.language.syntax import OTHER_JOIN, Fault, Name, Node
from analyzer_service.query.terms import LookedUp, Term
from apexdp._common.limits import MAX_COLUMNS, MAX_SIMILARITIES, MAX_TERM_PARTS, MAX_TESTS
from apexdp._common.lookups import joined_on
from apexdp._common.schema import TYPE_NAMES, constant
from apexdp._common.spelling import name_text
from apexdp._errors import excerpt, nearest
from apexdp._services.expressions import compares_texts, parts
from apexdp._services.workload import expression_name
from apexdp.v1 import schema_pb2, workload_pb2

_TESTS_PER_KEY = 4  # finding one key of a look-up table takes as long as this many tests
_SPACING = re.compile(r"""('[^']*+'|"[^"]*+")|(?:\s|--[^\n]*+)++""")


def _term(column: schema_pb2.Column, place: int) -> Term:
    bounds = (constant(column.min), constant(column.max)) if column.HasField("min") else None
    kind, values = TYPE_NAMES[column.type], dict.fromkeys(column.values)
    return Term(
        column.name,
        text=name_text(column.name),
        kind=kind,
        place=(place, ""),
        values=values,
        bounds=bounds,
    )


class Scope:
    """The tables and columns that one query can name, and the terms built from them.

    Each term is built once, so two uses of a column or an expression give the same object. A
    look-up table is a small public table that the owner declared, joined by its unique key on a
    column of the dataset or of another look-up table.
    """

    def __init__(self, dataset: schema_pb2.Dataset, text: str) -> None:
        self.dataset = dataset
        self.kinds = {column.name: TYPE_NAMES[column.type] for column in dataset.columns}
        self._text = text
        self._places = {column.name.casefold(): at for at, column in enumerate(dataset.columns)}
        self._lookup_places = {
            (lookup.name, column.name.casefold()): at
            for lookup in dataset.lookups
            for at, column in enumerate(lookup.columns)
        }
        self._declared: dict[str, schema_pb2.Lookup | None] = {dataset.name.casefold(): None}
        self._declared |= {lookup.name.casefold(): lookup for lookup in dataset.lookups}
        self._joins: dict[str, tuple[schema_pb2.Lookup, Term, str]] = {}  # see `join`
        self._declared_on: dict[str, Term] = {}
        self._terms: dict[object, Term] = {}
        self._parts = self._similarities = self._tests = 0

    def spelling(self, node: Node) -> str:
        """A node as the analyst wrote it, on one line and without comments."""
        written = self._text[node.start : node.end]
        if written.isprintable() and "  " not in written and "--" not in written:
            return written
        return _SPACING.sub(lambda found: found[1] or " ", written)

    def table(self, name: Name) -> schema_pb2.Lookup | None:
        """The look-up table of this name, or None for the dataset. Any other name is refused."""
        if name.name.casefold() not in self._declared:
            names = [lookup.name for lookup in self.dataset.lookups]
            fix = nearest(name.name, names) if names else "This dataset has none."
            cause = f"{excerpt(name.name)} is not a look-up table of {self.dataset.name}."
            raise Fault(name.start, f"{cause} {OTHER_JOIN} {fix}")
        return self._declared[name.name.casefold()]

    def join(self, label: str, lookup: schema_pb2.Lookup, *, on: Term, called: str) -> None:
        """Join a look-up table on a term, so that names whose table is `label` find its columns.

        `on` is a column of the dataset, or of a look-up table. Messages call the table `called`.
        """
        self._joins[label] = (lookup, on, called)

    def column(self, node: Name) -> Term:
        """The term for a column's name, ignoring case.

        A name without a table is looked for in the dataset, and then in the look-up tables. The
        aliases of a SELECT are resolved before this, by `tables`.
        """
        wanted = node.name.casefold()
        if node.table in self._joins:
            lookup, on, called = self._joins[node.table]
            index = self._lookup_places[lookup.name, wanted]
            return self._joined_column(lookup, index, on=on, called=called, node=node)
        lookups = list(self.dataset.lookups)
        if node.table is not None:
            if node.table.casefold() not in self._declared:
                names = nearest(node.table, self._declared)
                raise Fault(node.start, f"There is no table {excerpt(node.table)}. {names}")
            lookups = list(filter(None, [self._declared[node.table.casefold()]]))
        own = node.table is None or not lookups
        if own and (place := self._places.get(wanted)) is not None:
            return self.once(place, lambda: _term(self.dataset.columns[place], place))
        found = [
            (x, at)
            for x in lookups
            if (at := self._lookup_places.get((x.name, wanted))) is not None
        ]
        if len(found) > 1:
            both = " or ".join(
                f"{name_text(each.name)}.{name_text(node.name)}" for each, _ in found
            )
            raise Fault(node.start, f"More than one table has this column. Write {both}.")
        if not found:
            known = [*(self.kinds if own else ()), *(c.name for x in lookups for c in x.columns)]
            raise self.no_column(node, node.table or self.dataset.name, known)
        return self.lookup_column(*found[0], node)

    def no_column(self, node: Name, table: str, known: Iterable[str]) -> Fault:
        """The error for a name that is not among a table's `known` columns."""
        is_value = any(node.name in column.values for column in self.dataset.columns)
        fix = "Put a value in 'single quotes'." if is_value else nearest(node.name, known)
        return Fault(node.start, f"{table} has no column {excerpt(node.name)}. {fix}")

    def is_column(self, node: Name) -> bool:
        """Whether a name has a table before it, or is one of the dataset's own columns."""
        return node.table is not None or node.name.casefold() in self._places

    def spend(self, tests: int, node: Node) -> None:
        """Count work against the query's limit, and raise `Fault` at `node` if it is exceeded.

        This is for work that the length of the text does not bound. The unit is a test: one
        comparison, AND or OR in a bin.
        """
        self._tests += tests
        if self._tests > MAX_TESTS:
            raise Fault(
                node.start, f"The query takes more than {MAX_TESTS:,} tests. Use fewer bins."
            )

    def lookup_column(self, lookup: schema_pb2.Lookup, at: int, node: Node) -> Term:
        """The term for the column at index `at` of a look-up table, joined as the owner declared.

        Column 0 is its key.
        """
        on = self.declared_on(lookup, node)
        return self._joined_column(lookup, at, on=on, called=lookup.name, node=node)

    def declared_on(self, lookup: schema_pb2.Lookup, node: Node) -> Term:
        """The column that the owner declared a look-up table to be joined on."""
        if lookup.name not in self._declared_on:
            ((table, at),) = joined_on(self.dataset, lookup.name, lookup.on)
            self._declared_on[lookup.name] = (
                self.lookup_column(table, at, node)
                if table
                else self.column(Name(node.start, node.end, lookup.on))
            )
        return self._declared_on[lookup.name]

    def _joined_column(
        self, lookup: schema_pb2.Lookup, at: int, *, on: Term, called: str, node: Node
    ) -> Term:
        """The term for a column of a look-up table that is joined on `on`.

        If `on` is looked up itself, the two tables are composed into one, so that the result is
        still found from a column of the dataset.
        """

        def make() -> Term:
            def spend(keys: int) -> None:
                self.spend(_TESTS_PER_KEY * keys, node)

            declared, earlier = on is self.declared_on(lookup, node), on.looked_up
            if earlier or not declared:  # the limit on the tables' size bounds all other work
                spend(len(lookup.rows) + (len(earlier.cells) if earlier else 0))
            term = _term(lookup.columns[at], 0)
            by_key = {
                on.keys(constant(row.cells[0]))[0]: term.keys(constant(row.cells[at]))[0]
                for row in lookup.rows
                if row.cells[at].WhichOneof("kind")
            }
            links = earlier.cells if earlier else zip(by_key, by_key, strict=True)
            cells = sorted((by_key[link], key) for link, key in links if link in by_key)
            text = f"{name_text(lookup.name if declared else called)}.{term.text}"
            source = LookedUp(earlier.on if earlier else on, cells, spend)
            return replace(term, name=text, text=text, looked_up=source)

        return self.once((lookup.name, at, on), make)

    def derived(
        self,
        expression: workload_pb2.Expression,
        kind: str,
        node: Node,
        known: Callable[[], dict[str, Any]],
    ) -> Term:
        """The term for an expression, if the query stays within the limits on expressions.

        `known` returns further fields of the term, such as its bounds. It is called only the first
        time.
        """
        name = expression_name(expression)

        def make() -> Term:
            inside = list(parts(expression))
            self._parts += len(inside)
            self._similarities += sum(compares_texts(part, self.kinds) for part in inside)
            if self._similarities and self.dataset.in_place:
                raise Fault(
                    node.start,
                    f"The rows of {self.dataset.name} stay in a database, which cannot compare "
                    "texts for similarity. Use LIKE, or ask the owner to publish it from a file.",
                )
            too_many = self._parts > MAX_TERM_PARTS or len(self._terms) >= MAX_COLUMNS
            if too_many or self._similarities > MAX_SIMILARITIES:
                raise Fault(
                    node.start,
                    f"A query may have {MAX_COLUMNS:,} different expressions, with "
                    f"{MAX_TERM_PARTS:,} parts and {MAX_SIMILARITIES} similarities. Use fewer.",
                )
            place = (MAX_COLUMNS, name)
            return Term(
                name,
                text=self.spelling(node),
                kind=kind,
                place=place,
                expression=expression,
                **known(),
            )

        return self.once(name, make)

    def once(self, key: object, make: Callable[[], Term]) -> Term:
        """The term cached under `key`. The first call builds it with `make`."""
        if key not in self._terms:
            self._terms[key] = make()
        return self._terms[key]
