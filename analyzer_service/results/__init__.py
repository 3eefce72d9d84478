"""Turns noisy cells into an answer, by public formulas. It costs no budget."""
