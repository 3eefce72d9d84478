"""Scanning a table for what a request's plans need: true totals, or the values at each point.

An engine only groups by plain columns, and sums plain columns. For an expression it returns the
distinct values of the columns that are read, and the expression is computed here. So it means the
same on every engine, and no row's value can make an engine raise an error that would reveal it.

    readings   says what a plan needs from the table, and which plans can share a scan
    batches    gets groups of rows from the engine, and evaluates expressions on them
    totals     adds up what the rows at each point add
    values     lists the different values at each point
"""
