"""Reads an owner's files into tables, and drafts dataset files. No analyst's call reaches it."""
