"""What the data service records, so that a restored or lost ledger is noticed and corrected."""
