"""Builds the SQL statements that all engines share."""
