"""Reply times that do not depend on the rows.

A run's reply is held until a time that follows from its plan and from public facts:

    sizes      measures how large a table is, which is private. `size_records` keeps the result
    bounds     turns those sizes into coarse public bounds
    speed      measures this machine and a database, on generated rows
    estimate   works out the longest that a plan takes within the bounds, with `expressions`
    schedule   queues the runs, and holds each reply for its time
    slack      allows more time where runs overrun
    replies    takes a request through all of these
"""
