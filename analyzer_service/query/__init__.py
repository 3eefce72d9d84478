"""The plain values that describe a query, which the other packages pass to each other."""
