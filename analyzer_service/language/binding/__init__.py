"""Binding: checks a query's syntax tree against the public schema, and resolves its names.

The result is a `LogicalQuery`: bins, aggregates and an accuracy. A bin is a set of rows for which
the answer has one value, such as one group of a GROUP BY.

    binder      binds a whole query. Start here
    scope       looks up tables and columns, and limits the work that one query causes
    selects     a SELECT's joins, groups and ordering
    bins        expands GROUP BY items, or a BIN query's list, into labelled bins
    generators  HISTOGRAM, PREFIX and VALUES, each of which stands for many bins
    predicates  turns a condition into the set of rows that satisfy it
    functions   SQL functions of one row, such as LOWER, and how to add one
    arithmetic  exact arithmetic on constants and decimals
    constants   checks a constant against the type of what it is compared with
    aggregates  COUNT, SUM, AVG, MEDIAN and QUANTILE
    goals       HAVING, LIMIT, ERROR, CONFIDENCE and MIN COUNT
"""
