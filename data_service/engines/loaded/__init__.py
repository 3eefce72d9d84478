"""Tables that were loaded from files into DuckDB."""
