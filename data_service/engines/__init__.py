"""Tables in DuckDB, PostgreSQL and Spark, and the SQL that groups their rows.

An engine is the database that holds a table. A scan asks it to group the rows and to return each
group's total. These totals are exact, and so private: `privacy` adds the noise.

Read `table` first: it is the interface that every kind of table has. `catalog` adds, opens and
drops tables, and `points` merges the groups that an engine returns. `loaded` has the tables that
were copied from files, `in_place` has those that stay in the owner's database, and `sql` builds the
statements for both.
"""
