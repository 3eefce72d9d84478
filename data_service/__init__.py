"""The only service that sees rows. It runs plans, and returns noisy answers to the analyzer.

privacy/         trusted: plan checks, sensitivity, noise, mechanisms and reply times
engines/         DuckDB, PostgreSQL and Spark, which return only grouped totals
ingest/          reading the owner's files, and drafting dataset files
postprocessing/  work on numbers that are already noisy
"""
