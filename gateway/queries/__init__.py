"""Writes and reads query text for users.

builder        writes a query from a form
suggestions    first queries for a dataset, and an ERROR for a query that has none
quoted_prices  the price of a query that has no single ERROR
statements     splits input into statements
settings       SET, RESET and SHOW
"""
