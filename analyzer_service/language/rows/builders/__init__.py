"""SQL's functions of one row. A builder takes a call's arguments as operands, and returns one.

catalog      lists every function's names, usage and builder, and those that are left out
conditions   builds comparisons, and the functions that choose among values
numbers      builds arithmetic and the functions of numbers
texts        builds the functions of texts
times        builds the functions of dates and timestamps
formats      builds STRFTIME and TO_CHAR
casts        builds CAST
"""
