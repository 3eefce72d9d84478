"""Padding: making the time that a reply takes independent of the private rows.

How long a run takes depends on the rows, so an analyst could learn about them with a stopwatch.
Each reply is therefore held back until its padded time, which is computed from the plan and from
public facts alone. A run whose work takes longer than that is an overrun.

    sizes          measures how large a table is, which is private
    size_records   stores those sizes, and decides when to measure them again
    bounds         turns the sizes into coarse public bounds
    speed          measures the speed of this machine and of a database, on generated rows
    estimate       computes the longest that a plan can take within the bounds
    expressions    does the same for the expressions in a plan
    counting       does the same for adding up the engine's groups into bins
    value_limits   refuses a plan that could list too many values within the bounds
    slack          lengthens the padded times after overruns
    schedule       queues the runs, and holds each reply until its padded time
    replies        takes a request through all of these
"""
