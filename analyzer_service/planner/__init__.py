"""Finds the plans that can answer a query, and chooses one. It never sees a row."""
