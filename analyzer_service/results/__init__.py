"""Turns noisy cells into an answer, by public formulas. It costs no budget.

answers        builds the answer. Start here
values         each aggregate's values and intervals, with `histograms` and `quantiles`
tables/        the rest of the SQL, on the table of keys and aggregates
bins           the field `bins`
notes          what could mislead
older_answers  completes an answer that an earlier release stored
"""
