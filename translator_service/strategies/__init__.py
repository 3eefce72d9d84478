"""Finding a strategy for one group of bins, and bounding its error."""
