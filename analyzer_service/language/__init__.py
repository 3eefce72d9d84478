"""From query text to a workload: parse it, then bind it to a public schema."""
