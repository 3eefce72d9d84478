"""Decides what is measured for a query's aggregates."""
