"""One module for each mechanism, named as its field in `Plan`.

`offer(shape, target)` returns the cheapest plan that meets the target on every table, or None
if the mechanism does not apply. Each module's docstring says why the plan is accurate.
"""
