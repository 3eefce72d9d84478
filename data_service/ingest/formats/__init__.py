"""Readers for CSV files, workbooks and SQLite files. DuckDB reads Parquet itself.

Read `grids` first: it defines what `csv_file`, `workbook` and `sqlite_file` all return.
`source_files` finds the files and detects their formats. `encodings` decodes text, `xlsx` finds a
sheet's error cells, and `findings` collects notes for the owner.
"""
