"""Regions: which rows a query can be affected by, and the most that any of them has lost so far.

A row that is in none of a query's bins cannot change the answer, so it loses no privacy by it.
Queries about different rows therefore need not have their charges added up.

    boxes    describes a query's region as a few boxes. A box is a set of allowed values for each
             of some columns.
    losses   keeps the regions that an account has been charged for, with their charges
    search   bounds the total charge of the boxes that any one row can be in

The real rows are never consulted. Every row that could exist counts, including those with NULLs,
numbers out of bounds and undeclared categories. An expression is treated as one more column,
independent of the others. That only adds rows that cannot exist, so it can make a bound too high
but never too low.
"""
