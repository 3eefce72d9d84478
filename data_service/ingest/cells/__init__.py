"""Converts a file's cells to the types that the dataset file declares."""
