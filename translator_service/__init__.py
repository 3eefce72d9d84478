"""Turns a workload and its accuracy into a quote and a plan for each mechanism."""
