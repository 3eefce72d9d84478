"""Builds the SQL statements that DuckDB, PostgreSQL and Spark all run.

Read `dialect` first, for how SQL is assembled from templates, and then `statements`, which builds
the GROUP BY of a scan. `search` finds a cell's slot, `totals` adds up the rows, and `people` limits
each person's rows. `normal_form` normalizes Unicode text, and `text_sizes` measures how much text a
column holds.
"""
