"""The analyst's only door: it reads queries, chooses mechanisms and owns the budget."""
