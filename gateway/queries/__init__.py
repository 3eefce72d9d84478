"""Writes query text for users: suggestions, a query builder, and splitting into statements."""
