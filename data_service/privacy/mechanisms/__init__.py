"""One module for each mechanism, named as its field in `Plan`.

`loss(plan, workload)` checks a plan and returns the most that it can lose, without any rows.
`run(plan, rows)` runs a checked plan. Each module's docstring says why `loss` is right, for
tables that differ by one added row.

`seconds(plan, workload)` is the longest that `run` takes, apart from counting, on the reference
machine of `timing.estimate`.
"""
