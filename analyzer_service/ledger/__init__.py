"""The durable record of datasets, analysts, and every request with its charge."""
