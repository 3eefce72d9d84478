"""Tables that were copied from an owner's files into DuckDB. `ingest` writes them.

Read `loaded_table` first: it runs the scans. `scan_plans` chooses the fastest statements for a
scan, `even_edges` is a shortcut for histograms, and `connections` opens restricted connections.
"""
