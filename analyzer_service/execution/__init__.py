"""Runs a reserved plan on the data service."""
