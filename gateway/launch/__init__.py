"""Starts the three services on one machine, and finds the folder that holds their state."""
