"""Functions of a row, worked out here on the distinct values that an engine returns.

So they mean the same on every engine, and none can make an engine raise.
"""
