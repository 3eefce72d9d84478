"""The service that analysts talk to. It compiles queries, chooses mechanisms and owns the budget.

In the order in which a query meets them:

    api/        gRPC servicers, tokens and rate limits
    pipeline/   calls each stage below in turn. Start at `requests.Requests.ask`
    language/   query text to measurements and public formulas
    planner/    the candidates for each measurement, and the choice of a plan
    ledger/     trusted: budgets, reservations and charges, on disk
    execution/  runs a reserved plan on the data service
    results/    noisy cells to an answer

`query/` holds the plain values that these pass to each other.
"""
