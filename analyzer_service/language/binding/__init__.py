"""Checks a query's syntax against the public schema, and resolves its names."""
