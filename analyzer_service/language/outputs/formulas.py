"""Turns the expressions of one SELECT into steps, each of which adds a column."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import count

from analyzer_service.language.outputs import calls, limits
from analyzer_service.language.rows.builder import Builder, Leaf, finished
from analyzer_service.language.rows.operands import as_integer
from analyzer_service.language.syntax import (
    Amount,
    Call,
    Fault,
    Literal,
    Name,
    Node,
    SortKey,
    Window,
)
from analyzer_service.query.aggregates import AGGREGATE_NAMES, WINDOW_NAMES
from analyzer_service.query.stages import (
    FRAMED,
    WHOLE_PARTITION,
    Column,
    Compute,
    Extent,
    Key,
    Over,
    Pick,
    Rank,
    Step,
    Summary,
)
from apexdp._services.expressions import NUMBERS, TIMES, parts, type_of
from apexdp.v1 import workload_pb2 as pb


class Formulas:
    """The steps that compute some expressions over one table. Equal expressions share a column."""

    def __init__(
        self,
        given: Callable[[Node], Column | None],
        work: limits.Work,
        *,
        prefix: str,
        shares: Iterable[tuple[str, str]] = (),
    ) -> None:
        """`given` finds the table's own columns, and `prefix` starts the names of added ones."""
        self.work, self.shares = work, set(shares)
        self.aliases: dict[str, Column] = {}  # by their case-folded names
        self.steps: list[Step] = []  # those that need no window function
        self.window_steps: list[Step] = []
        self._given = given
        self._names = (f"{prefix}{number}" for number in count())
        self._columns: dict[str, Column] = {}
        self._added: dict[Hashable, Column] = {}
        self._windowed: set[str] = set()
        self._no_windows_in = ""

    def column(self, node: Node) -> Column:
        """The column that holds an expression's values."""
        operand = as_integer(Builder(self._leaf, self.work.spend).operand(node))
        built = finished(operand)
        kind = built.kind
        if kind in NUMBERS and operand.kind != "null":  # SQL's type, whichever it is computed in
            kind = "integer" if operand.integral else "number"
        return self._computed(built.expression, node, kind=kind, seconds=built.seconds)

    def plain_column(self, node: Node, place: str) -> Column:
        """Likewise, in a place where SQL allows no window function."""
        outside, self._no_windows_in = self._no_windows_in, place
        column = self.column(node)
        if column.name in self._windowed:
            raise self._misplaced(node)
        self._no_windows_in = outside
        return column

    def sort_keys(self, keys: Iterable[tuple[SortKey, Column]]) -> tuple[Key, ...]:
        """The keys of an ORDER BY, without those that repeat a column."""
        found: dict[str, Key] = {}
        for key, column in keys:
            if column.name not in found:
                self.work.add(limits.key_work([column]), key.by)
                found[column.name] = Key(column.name, key.descending, key.nulls_first)
        return tuple(found.values())

    def _leaf(self, node: Node) -> Leaf | None:
        if isinstance(node, Amount):
            raise Fault(node.start, "A % of the table's rows has no meaning here. Write a number.")
        if isinstance(node, Call) and node.window is not None:
            column: Column | None = self._window(node, node.window)
        elif isinstance(node, Call) and node.function in WINDOW_NAMES:
            raise Fault(node.start, f"{node.function} needs OVER (ORDER BY ...) after it.")
        else:
            column = self._given_or_alias(node)
        if column is None:
            return None
        self._columns[column.name] = column
        return Leaf(column.name, column.kind, column.seconds)

    def _given_or_alias(self, node: Node) -> Column | None:
        alias = (
            self.aliases.get(node.name.casefold())
            if isinstance(node, Name) and not node.table
            else None
        )
        try:
            return self._given(node) or alias
        except Fault:
            if alias is None:
                raise
        return alias

    def _computed(
        self, expression: pb.Expression, node: Node, *, kind: str, seconds: int | None
    ) -> Column:
        """The column for an expression, converted to this type."""
        identity, is_column = (
            expression.SerializeToString(),
            expression.function == pb.FUNCTION_COLUMN,
        )
        known = self._columns[expression.text] if is_column else self._added.get(identity)
        if known and known.kind == kind:
            return known._replace(seconds=seconds)
        expression = pb.Expression.FromString(identity)
        if self.shares:
            self._name_parts(expression, {part for part, _ in self.shares})
        read = {x.text for x in parts(expression) if x.function == pb.FUNCTION_COLUMN}
        if type_of(expression, {name: self._columns[name].kind for name in read}) != kind:
            expression = pb.Expression(function=pb.FUNCTION_CAST, text=kind, arguments=[expression])
        work, width = limits.formula_cost(expression, [self._columns[name] for name in read])
        self.work.add(work, node)
        result = Column(
            name=next(self._names),
            kind=kind,
            noisy=any(self._columns[name].noisy for name in read),
            seconds=seconds,
            width=width,
        )
        shares = frozenset(pair for pair in self.shares if read.issuperset(pair))
        windowed = not read.isdisjoint(self._windowed)
        return self._add(identity, Compute(result, expression, shares), windowed=windowed)

    def _name_parts(self, node: pb.Expression, summed: set[str]) -> None:
        """Replace each factor that a window adds up by its column, so that a share is seen."""
        multiplies = node.function in (pb.FUNCTION_MULTIPLY, pb.FUNCTION_DIVIDE)
        for argument in node.arguments:
            known = self._added.get(argument.SerializeToString()) if multiplies else None
            if known and known.name in summed:
                argument.CopyFrom(_reference(known))
            else:
                self._name_parts(argument, summed)

    def _add(self, identity: Hashable, step: Compute | Over, *, windowed: bool) -> Column:
        (self.window_steps if windowed else self.steps).append(step)
        if windowed:
            self._windowed.add(step.result.name)
        self._added[identity] = self._columns[step.result.name] = step.result
        return step.result

    def _misplaced(self, node: Node) -> Fault:
        return Fault(
            node.start,
            f"A window function cannot be used in {self._no_windows_in}. Compute it in a subquery, "
            "or filter by it with QUALIFY.",
        )

    def _argument(self, node: Node) -> Column:
        return self.plain_column(node, "another window function")

    def _window(self, call: Call, window: Window) -> Column:
        if self._no_windows_in:
            raise self._misplaced(call)
        partition = [*map(self._argument, window.partition)]
        keys = [self._argument(key.by) for key in window.ordering]
        function, result, extent = self._function(call, window, keys)
        ordering = self.sort_keys(zip(window.ordering, keys, strict=True))
        if isinstance(function, Summary) and extent == WHOLE_PARTITION:
            ordering = ()  # it cannot change the result
        identity = (function, tuple(each.name for each in partition), ordering, extent)
        if known := self._added.get(identity):
            return known
        self.work.add(limits.WINDOW + limits.key_work(partition) + result.width // 10, call)
        step = Over(result._replace(name=next(self._names)), *identity)
        self._find_shares(step)
        return self._add(identity, step, windowed=True)

    def _function(
        self, call: Call, window: Window, keys: list[Column]
    ) -> tuple[Summary | Rank | Pick, Column, Extent]:
        """What a window function computes, its result without a name, and its frame."""
        name, extent = call.function, calls.extent_of(call, window, keys)
        if name in AGGREGATE_NAMES:
            summary, result = calls.summary_of(call, self._argument)
            if extent != WHOLE_PARTITION and (summary.distinct or summary.kind not in FRAMED):
                raise Fault(
                    call.start,
                    f"{name}{' with DISTINCT' * call.distinct} is implemented only over whole "
                    "partitions. Leave out the window's ORDER BY and frame.",
                )
            return summary, result, extent
        if name not in WINDOW_NAMES:
            known = ", ".join(sorted(WINDOW_NAMES))
            raise Fault(call.start, f"OVER can follow only an aggregate, or one of {known}.")
        if call.distinct or call.filter:
            raise Fault(call.start, f"{name} takes neither DISTINCT nor FILTER. Leave it out.")
        if name in ("FIRST_VALUE", "LAST_VALUE"):
            if len(call.arguments) != 1:
                raise Fault(call.start, f"Write {name}(value) OVER (ORDER BY ...).")
            value = self._argument(call.arguments[0])
            return Pick(value.name, last=name == "LAST_VALUE"), value._replace(noisy=True), extent
        if window.frame:
            raise Fault(call.start, f"{name} reads no frame. Leave out ROWS or RANGE.")
        if name in calls.RANKS:
            return *calls.rank_of(call), WHOLE_PARTITION
        return self._neighbour(call)

    def _neighbour(self, call: Call) -> tuple[Pick, Column, Extent]:
        """LAG or LEAD."""
        given = call.arguments
        if not 1 <= len(given) <= 3:
            raise Fault(call.start, f"Write {call.function}(value [, offset [, default]]).")
        offset = calls.whole_number(given[1], "The offset") if given[1:] else 1
        offset *= -1 if call.function == "LAG" else 1
        value, extent = self._argument(given[0]), Extent(by_rows=True, first=offset, last=offset)
        if not given[2:] or (isinstance(given[2], Literal) and given[2].value is None):
            return Pick(value.name), value._replace(noisy=True), extent
        value, default = self._in_one_type([value, self._argument(given[2])], given[2])
        result = value._replace(noisy=True, width=max(value.width, default.width))
        return Pick(value.name, default=default.name), result, extent

    def _in_one_type(self, columns: Sequence[Column], node: Node) -> list[Column]:
        kinds = {column.kind for column in columns}
        if len(kinds) == 1:
            return list(columns)
        if kinds not in (set(NUMBERS), set(TIMES)):
            raise Fault(
                node.start, f"The default must be of type {columns[0].kind}, as the value is."
            )
        kind = "number" if "number" in kinds else "timestamp"
        return [self._computed(_reference(x), node, kind=kind, seconds=x.seconds) for x in columns]

    def _find_shares(self, step: Over) -> None:
        """Record what a window's sum includes: its own row, and running sums in a public order."""
        function = step.function
        if not isinstance(function, Summary) or function.argument is None:
            return
        if function.kind != "sum" or function.filter or function.distinct:
            return
        if step.extent.holds_current:
            self.shares.add((function.argument, step.result.name))
        sums = [
            other
            for other in [*self.window_steps, step]
            if isinstance(other, Over) and other[1:3] == step[1:3]
        ]
        running = Extent(by_rows=False, first=None, last=0)
        self.shares.update(
            (part.result.name, whole.result.name)
            for whole in sums
            if whole.extent == WHOLE_PARTITION
            for part in sums
            if part.extent == running
            and not any(self._columns[key.column].noisy for key in part.ordering)
        )


def _reference(column: Column) -> pb.Expression:
    return pb.Expression(function=pb.FUNCTION_COLUMN, text=column.name)
