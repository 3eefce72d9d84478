"""Which rows a query can read, and the most that any of them has lost already.

A row in no bin cannot change an answer, so it loses nothing. Every possible row counts: NULLs,
numbers out of bounds and undeclared categories too. An expression is taken as a column of its
own, which can only add rows that do not exist.
"""
