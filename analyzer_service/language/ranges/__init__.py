"""Works out which values an expression can have, from the public schema and WHERE.

Nothing here reads a row. Aggregates use it for their bounds, and GROUP BY to list its groups.

    arguments    binds an aggregate's argument, with its bounds
    messages     says why an argument has no bounds, or that WHERE goes beyond them
    clamping     wraps an argument's columns in CLAMP
    inference    finds the extent of an expression, part by part
    extents      holds an extent: a finite set of values, or a range
    rules        has a rule for each function
    arithmetic   has the rules for numbers
    facts        holds what WHERE, or a CASE's conditions, say about expressions
    monotone     inverts the functions that only rise or only fall
    samples      evaluates expressions on possible values, within a limit on work
"""
