"""Binds FROM: reduces a query's joins, subqueries and WITH queries to one SELECT on the dataset.

source      `bind_from`, which runs the others. Start here
nesting     WITH queries, and the way from the outermost SELECT down to the dataset
inlining    tables and subqueries to a list of look-up tables, conditions and columns
names       what each name means at one place in a query
joins       finds the column that each look-up table is joined on
subqueries  IN and EXISTS on look-up tables
grouping    the names in the SELECT that aggregates
distinct    a count of the rows of SELECT DISTINCT
trees       copying and comparing expressions
"""

from analyzer_service.language.tables.nesting import dataset_named
from analyzer_service.language.tables.source import Source, bind_from

__all__ = ["Source", "bind_from", "dataset_named"]
