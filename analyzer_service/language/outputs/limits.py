"""Limits on the work of a query's formulas, and on the size of its result.

Work is counted for the most rows that the table can have, in units of about ten nanoseconds or one
byte of memory, whichever gives more.
"""

import math
from collections.abc import Sequence

from analyzer_service.language.syntax import Fault, Node
from analyzer_service.query.stages import Column
from apexdp._common.limits import MAX_MESSAGE, MAX_TESTS
from apexdp._services import expressions
from apexdp.v1 import workload_pb2 as pb

MOST_WORK = 600_000_000
MOST_COLUMNS = 1_000
MOST_BYTES = MAX_MESSAGE // 2  # of rows and intervals. The rest is for bins and their labels

# The work for each row.
CLAUSE = 10
COLUMN = 30
SORT_KEY = 40
SUMMARY = 60
WINDOW = 200
_PART = 15
_TEXT_PART = 60  # and more for each byte

_FEWEST_ROWS = 2_000  # a step on fewer rows takes about as long
_CHARACTER_BYTES = 4
_COMPARED = 256  # characters of a text that a similarity reads
# The most bytes of an encoded cell, and of its interval if it is noisy.
_CELL_BYTES = {"integer": 15, "number": 13, "boolean": 6, "date": 16, "timestamp": 32, "text": 12}
_ROW_BYTES = 10


class Work:
    """Counts the work of a query's formulas, and raises `Fault` once there is too much."""

    def __init__(self, rows: int, done: int = 0) -> None:
        self.rows, self.done = rows, done
        self._parts = 0

    def add(self, for_each_row: int, node: Node) -> None:
        """Count a step that reads every row."""
        self.done += for_each_row * max(self.rows, _FEWEST_ROWS)
        if self.done > MOST_WORK:
            raise Fault(
                node.start,
                f"These formulas are too much work for a result of up to {self.rows:,} rows. Use "
                "fewer groups or fewer formulas, or work them out from the answer.",
            )

    def spend(self, parts: int, node: Node) -> None:
        """Count the work of binding, which does not grow with the rows."""
        self._parts += parts
        if self._parts > MAX_TESTS:
            raise Fault(node.start, "These formulas have too many parts. Use fewer.")


def formula_cost(expression: pb.Expression, read: Sequence[Column]) -> tuple[int, int]:
    """A formula's work for each row, and the most bytes of its value if that is a text."""
    kinds = {column.name: column.kind for column in read}
    widest = max((column.width for column in read), default=0)

    def length(node: pb.Expression) -> int:
        """The most case-folded characters of a text. No text has more of them than bytes."""
        growth, extra = expressions.text_size(node, kinds)
        return math.ceil(growth * widest + extra)

    width = _CHARACTER_BYTES * length(expression)
    work = COLUMN + width
    for part in expressions.parts(expression):
        longest = max(map(length, part.arguments), default=0)
        work += _PART
        if part.function == pb.FUNCTION_SIMILARITY and longest:
            work += 20 * _TEXT_PART + 10 * min(longest, _COMPARED) ** 2
        elif part.function in (pb.FUNCTION_LIKE, pb.FUNCTION_LTRIM, pb.FUNCTION_RTRIM):
            work += _TEXT_PART + longest * (10 + len(part.text) // 10)
        elif part.function in (pb.FUNCTION_CAST, pb.FUNCTION_FORMAT) and (longest or length(part)):
            work += 4 * _TEXT_PART
        elif longest:
            work += _TEXT_PART + longest * len(part.arguments)
    return work, width


def key_work(columns: Sequence[Column]) -> int:
    """The work for each row of sorting or grouping by these columns."""
    return sum(SORT_KEY + column.width // 50 for column in columns)


def require_small_result(columns: Sequence[Column], rows: int, node: Node) -> None:
    """Raise `Fault` unless so many rows of these columns are sure to fit in a reply."""
    cells = (_CELL_BYTES[each.kind] * (3 if each.noisy else 1) + each.width for each in columns)
    if rows * (_ROW_BYTES + sum(cells)) > MOST_BYTES:
        raise Fault(
            node.start,
            f"A result of {rows:,} rows and {len(columns):,} columns could take over "
            f"{MOST_BYTES // 2**20} MiB. Use fewer groups or fewer columns, or add LIMIT.",
        )
