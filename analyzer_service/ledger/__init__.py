"""Trusted: the durable record of datasets, analysts, and every request with its charge.

    reservations    reserves a query's worst case, and then settles it. Start here
    entries         the states of one request
    accounts        budgets and allowances, with their arithmetic in `tally` and `loss_units`
    regions/        which rows a query can read, and the most that any of them has lost
    stored_answers  noisy answers that can be reused, and who has paid for them
    datasets        what is published. `analysts` and `revocations` say who may query it
    storage/        the SQLite file, whose format is in `migrations`
    recovery/       backups, verification, and catching up after a restore

It imports nothing else from the analyzer, which `make lint` checks.
"""
