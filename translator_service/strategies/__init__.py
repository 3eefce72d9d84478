"""Finding a strategy for one group of bins, and bounding its error.

When bins overlap, adding noise to each bin wastes budget. The matrix mechanism adds noise to other
weighted sums of the rows, and estimates the bins from those by least squares. The choice of sums is
the strategy.

A cell is a set of possible rows that are all in the same bins. W is the 0/1 matrix of bins by
cells. A is the strategy matrix, with a column for each cell and a row for each sum that gets noise.
The code calls those noisy sums `measurements`, as the plan's message does. For bins over several
columns, A may be a Kronecker product of smaller matrices, its factors.

    cells     finds a group's cells, and W
    factor    holds one factor of A, and computes the errors that it leads to
    layers    builds simple strategies, such as trees of sums
    polish    improves a strategy for Laplace noise, by numerical optimization
    balance   optimizes a strategy for Gaussian noise
    tails     bounds the probability that a strategy's largest error is large
    tuning    tries these, and keeps the best. It is the entry point.

A strategy affects only accuracy and price. The data service computes its sensitivity itself, so
privacy does not depend on this package.

Each search does a fixed amount of work, so that its result is repeatable. A function that takes a
`work_divisor` divides that amount by it, which lets many searches share the time of one.
"""
