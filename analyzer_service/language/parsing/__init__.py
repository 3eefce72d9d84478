"""Converts between query text and syntax."""
