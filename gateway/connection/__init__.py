"""Connects a front end to an analyzer, as an analyst or as the owner."""
