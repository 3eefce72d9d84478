"""Makes a query's bins, from its GROUP BY items or its list, and the public schema."""
