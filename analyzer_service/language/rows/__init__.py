"""Binds expressions of one row: functions, conditions and constants."""
