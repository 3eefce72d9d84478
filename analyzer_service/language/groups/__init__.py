"""Makes a query's bins, from its GROUP BY items or its list, and the public schema.

grouping       gives the bins and the keys of a SELECT's groups
factors        lists the groups of one GROUP BY item
computed       lists them for an expression, from the values that it can have
combinations   finds which groups of several items a row could be in at once
variables      chooses the columns or expressions that the items depend on
pieces         cuts a variable into the parts that those combinations are tried on
products       writes out the bins of those combinations
limits         checks that the bins are not too many, too large or too slow to count
generators     has HISTOGRAM, PREFIX and VALUES
bins           expands the list of a BIN query
"""
