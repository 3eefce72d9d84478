"""Backups, verification, and catching up after a ledger was restored."""
