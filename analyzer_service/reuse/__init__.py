"""Answers from noise that has been bought already.

An analyst picks the next query after seeing the noise. So a stored answer is only ever served
under a bound that covered all the bins of its purchase at once.
"""
