"""Tables "in place": those that stay in the owner's PostgreSQL or Spark, and are queried there.

Read `in_place_table` first: it runs the scans. It reaches a database through the interface in
`sessions`, which `postgres` and `spark` implement. `cells` converts the database's column types,
and `survey` checks a table when it is added.
"""
