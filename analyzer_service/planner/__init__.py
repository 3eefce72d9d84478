"""Finds the plans that can answer a query, and chooses one. It never sees a row.

candidates  the mechanisms that can answer one measurement, as the translator prices them
cache       further candidates, from stored answers. `keys` identifies their bins
families    all ranges of a column. `family_candidates` decides when to answer them at once
planner     combines one candidate for each measurement into `plans`
choice      the best plan that fits the budget
spending    the errors that a SPEND buys, and each measurement's share of the chance of failure
advice      the best ERROR that fits. `search` finds it among round numbers
extraction  a measurement's noisy cells, from a run that may have had more bins
"""
