"""Trusted: everything between a plan and its noisy outcome. A mistake here can leak.

    jobs          checks a plan, works out its loss, and only then runs it. Start here
    checks        what mechanisms check in a plan. `table_checks` compares it with the table
    counts        true counts, with the sensitivity enforced
    noise         every random draw. `tightening` draws finer noise, given coarser
    strategies    the matrices of the matrix mechanism
    mechanisms/   one module for each, with its proof. `properties` and `outcome` are their types
    scans/        reads from the table what the plans need, with as few scans as it can
    timing/       reply times that do not depend on the rows
    recovery/     the records by which a restored ledger catches up

It imports only `data_service.engines` and `apexdp`, which `make lint` checks.
"""
