"""Binds what SQL does after aggregating: formulas, windows, HAVING, sorting and outer queries.

The result is a `Stage`, which `results.tables` runs once the budget is spent. So every mistake, and
every limit, is found here.

    selects     the clauses that every SELECT has, and the one that aggregates private rows
    outer       a query around that one, which reads its noisy rows
    formulas    expressions as steps
    calls       the arguments of aggregates and window functions
    limits      the work that steps may take, and the size of their result
"""

from analyzer_service.language.outputs.outer import bind_outer
from analyzer_service.language.outputs.selects import Input, bind_stage

__all__ = ["Input", "bind_outer", "bind_stage"]
