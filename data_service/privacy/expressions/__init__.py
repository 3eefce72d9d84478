"""Evaluating a query's expressions, such as `a + b` or `LOWER(name)`, in the data service.

An engine only returns the distinct values of the columns that an expression reads, and the
expression is computed here. So it means the same on every engine, and no row's value can make an
engine raise an error, which would reveal that row.
The functions are in `apexdp._services.expressions`.

    scans        scans a table whose axes may be expressions
"""
