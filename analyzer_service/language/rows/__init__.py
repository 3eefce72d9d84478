"""Binds expressions of one row: functions, conditions and constants.

functions    turns an expression into a term of a query's scope
predicates   turns a condition into a set of rows
lookups      works out the functions of look-up columns
builder      turns syntax into an `Expression` message
folding      works out a function of constants
builders/    has the table of SQL functions, and builds each of them
operands     holds a part of an expression, with what is known about it
arithmetic   keeps decimals exact
constants    checks a constant against what it is compared with
"""
