"""Binding: checks a query's syntax tree against the public schema, and resolves its names.

The result is a `LogicalQuery`: bins, aggregates, formulas and an accuracy. A bin is a set of rows
that is measured together, such as one group of a GROUP BY.

    selects      binds a SELECT. Start here
    bin_queries  binds a BIN query
    logical      the logical query
    keys         what a SELECT groups by
    dependents   look-up columns that those keys determine
    layouts      its bins and the rows of its result, also for ROLLUP
    aggregates   COUNT, SUM, AVG and the other aggregates
    results      the aggregates that a SELECT uses, and the formulas over them
    choices      the forms of HAVING and LIMIT that have an accuracy promise of their own
    goals        ERROR, SPEND, CONFIDENCE, MIN COUNT and WITHIN
"""
