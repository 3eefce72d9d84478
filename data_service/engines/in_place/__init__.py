"""Tables that stay in the owner's PostgreSQL or Spark, and are queried there."""
