"""Decides what is measured for a query's aggregates, and which formulas read the result.

split       the ways to answer one query. Start here
sharing     the measurements for some aggregates on the same bins, as few as possible
histograms  sums, averages, variances and covariances from a few cells, and the accuracy they need
workloads   the bins of each measurement
grids       the public grid on which a sum is added
quantiles   quantiles, MIN and MAX
"""
