"""Turns answers, quotes and budgets into text for people."""
