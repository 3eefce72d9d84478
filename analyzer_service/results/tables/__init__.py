"""Applies a query's public formulas to its noisy table, and writes the rows of the answer.

This runs after the budget is spent, so nothing here may fail: `language.outputs` has checked every
type and limit. Each interval holds the value that SQL would give for its row on the true data,
whenever all the measured intervals hold.

    answers         runs the steps, and writes the notes
    sheet           the table that they work on; filters, sorting, LIMIT and DISTINCT
    formulas        functions of one row, with `interval_rules` for arithmetic and times
    groups          an outer query's GROUP BY, with `summaries` for sums, averages and extremes
    windows         window functions, with `frames` for the rows that they read
    spans           totals over ranges of rows
    ordering        where a row sorts, by its noisy keys and by its true ones
    columns         columns whose values may be in doubt
    messages        columns as protobuf messages
"""

from analyzer_service.results.tables.answers import fill_answer
from analyzer_service.results.tables.messages import value_messages

__all__ = ["fill_answer", "value_messages"]
