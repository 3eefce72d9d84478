"""Trusted: everything between a plan and its noisy outcome."""
