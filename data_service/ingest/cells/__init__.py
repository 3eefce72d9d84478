"""Converts a file's cells to the types that the dataset file declares.

Read `casts` first: it builds the converting query from the DuckDB macros in casts.sql.
`conventions` decides the decimal mark and the order of dates, and `categories` matches the
spellings of listed values.
"""
