"""What the client returns, as tables and sentences."""

from collections.abc import Sequence
from decimal import Decimal

from apexdp import Answer, Budget, Column, Dataset, HistoryEntry, Quote
from gateway.output import Report, number


def percent(share: float) -> str:
    return f"{(Decimal(repr(share)) * 100).normalize():f}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def left(budget: Budget) -> str:
    return f"{number(budget.remaining)} of {number(budget.total)} is left"


def promise(answer: Answer) -> str:
    sure, error = f"With {percent(answer.confidence)} confidence", number(answer.error)
    if answer.threshold is not None:
        high, low = (number(answer.threshold + step) for step in (answer.error, -answer.error))
        return f"{sure}, every bin above {high} is listed, and none below {low}."
    if answer.limit is not None:
        return f"{sure}, these are the top {answer.limit}, up to a difference of {error} rows."
    return f"{sure}, every count is within ±{error} of the truth."


def of_answer(answer: Answer) -> Report:
    paid = "had cost" if answer.replayed else "cost"
    after = [
        promise(answer),
        f"{answer.mechanism} {paid} ε = {number(answer.epsilon)}, and {left(answer.budget)}.",
    ]
    if answer.max_rows:
        kept = counted(answer.max_rows, "row")
        after.insert(1, f"That is about the kept rows: at most {kept} of each person.")
    if answer.replayed:
        after.append("This is the stored answer to that request id. Nothing was charged now.")
    if answer.threshold is None and answer.limit is None:
        rows = [(each.index, each.label, each.value) for each in answer.bins]
        return Report(("index", "label", "value"), rows, after=after)
    chosen = [(each.index, each.label) for each in answer.bins]
    return Report(("index", "label"), chosen, [] if chosen else ["No bin was chosen."], after)


def of_quote(quote: Quote) -> Report:
    rows = [
        (
            each.mechanism,
            each.epsilon_lower,
            each.epsilon_upper,
            "yes" * (each.mechanism == quote.chosen),
        )
        for each in quote.quotes
    ]
    verdict = f"{quote.chosen} would run" if quote.chosen else "It would be denied"
    return Report(
        ("mechanism", "epsilon_lower", "epsilon_upper", "chosen"),
        rows,
        [f"{counted(quote.bins, 'bin')}, and a row is in at most {quote.sensitivity:,} of them."],
        [f"{verdict}: {left(quote.budget)}. This quote was free."],
    )


def of_budget(budget: Budget) -> Report:
    return Report(("total", "spent", "remaining"), [(budget.total, budget.spent, budget.remaining)])


def of_datasets(datasets: Sequence[Dataset]) -> Report:
    rows = [(each.name, each.rows or "private", len(each.columns), each.mode) for each in datasets]
    none = ["There are no datasets yet. An owner publishes one with `apex add`."]
    return Report(("name", "rows", "columns", "mode"), rows, [] if rows else none)


def of_dataset(dataset: Dataset) -> Report:
    size = counted(dataset.rows, "row") if dataset.rows else "a private number of rows"
    before = [f"{dataset.name} has {size}. Mechanisms are chosen in {dataset.mode} mode."]
    if dataset.max_rows:
        before.append(f"ε covers a person, and at most {dataset.max_rows} of their rows are kept.")
    if dataset.response_seconds:
        before.append(f"Every answer takes {number(dataset.response_seconds)} seconds.")
    rows = [(column.name, column.type, _declared(column)) for column in dataset.columns]
    return Report(("column", "type", "values"), rows, before)


def _declared(column: Column) -> str:
    if column.values:
        return ", ".join(column.values)
    return "" if column.min is None else f"from {column.min} to {column.max}"


def of_history(entries: Sequence[HistoryEntry], *, whole: bool) -> Report:
    """Unless `whole`, each query is cut to fit a line."""

    def query(text: str) -> str:
        line = text if whole else " ".join(text[:1000].split())
        return line if whole or len(line) <= 80 else line[:79] + "…"

    rows = [
        (
            each.asked_at.strftime("%Y-%m-%d %H:%M:%SZ"),
            each.analyst or "owner",
            each.state,
            each.mechanism,
            each.epsilon,
            each.request_id,
            query(each.query),
        )
        for each in entries
    ]
    headers = ("asked_at", "analyst", "state", "mechanism", "epsilon", "request_id", "query")
    return Report(headers, rows, [] if rows else ["Nothing has been asked yet."])
