"""The ledger's SQLite file, and how long queries and answers are stored in it."""
