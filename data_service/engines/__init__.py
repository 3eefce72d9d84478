"""Tables in DuckDB, PostgreSQL and Spark, and the SQL that groups their rows."""
