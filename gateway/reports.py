"""What the client returns, as tables and sentences."""

from collections.abc import Sequence
from decimal import Decimal

from apexdp import Answer, Budget, Column, Dataset, HistoryEntry, Quote
from gateway.output import Cell, Report, number

_BASES = {
    "stored": "It was reused from an earlier answer.",
    "tightened": "An earlier answer was made more accurate, for the difference in price.",
    "family": "All ranges of this column were bought at once, so further ones are free.",
}


def percent(share: float) -> str:
    return f"{(Decimal(repr(share)) * 100).normalize():f}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def left(budget: Budget) -> str:
    kind = f", with δ = {budget.delta:g}" if budget.delta else ""
    return f"{number(budget.remaining)} of {number(budget.total)} is left{kind}"


def promise(answer: Answer) -> str:
    claims = []
    if by := answer.chosen_by:
        among = f" of {by.min_count:,} values or more" if by.min_count else ""
        if answer.threshold is None:
            unit = "rows" if by.kind == "count" else f"in {by.name}"
            claims.append(
                f"these are the top {answer.limit}, up to a difference of {number(by.error)} {unit}"
            )
        else:
            high, low = (number(answer.threshold + step) for step in (by.error, -by.error))
            whose = "" if by.kind == "count" else f" with {by.name}"
            claims.append(f"every bin{among}{whose} above {high} is listed, and none below {low}")
    if values := answer.aggregate:
        among = f" of {values.min_count:,} values or more" if values.min_count else ""
        unit = " ranks" * (values.kind == "quantile")
        truth = "the truth" if values.kind == "count" else "that of the clamped values"
        claims.append(
            f"every {values.kind}{among} is within ±{number(values.error)}{unit} of {truth}"
        )
    return f"With {percent(answer.confidence)} confidence, {'; and '.join(claims)}."


def of_answer(answer: Answer) -> Report:
    paid = "had cost" if answer.replayed else "cost"
    after = [promise(answer)]
    if answer.max_rows:
        kept = counted(answer.max_rows, "row")
        after.append(f"That is about the kept rows: at most {kept} of each person.")
    after += [_BASES[answer.basis]] if answer.basis in _BASES else []
    after.append(
        f"{answer.mechanism} {paid} ε = {number(answer.epsilon)}, and {left(answer.budget)}."
    )
    if answer.replayed:
        after.append("This is the stored answer to that request id. Nothing was charged now.")
    names = list(answer.bins[0].keys or ()) if answer.bins else []
    headers = names or ["index", "label"]
    rows: list[list[Cell]] = [
        [_key(key) for key in each.keys.values()] if each.keys else [each.index, each.label]
        for each in answer.bins
    ]
    if answer.aggregate:
        ranged = any(each.low is not None for each in answer.bins)
        headers += [answer.aggregate.name if names else "value", *["low", "high"] * ranged]
        for row, each in zip(rows, answer.bins, strict=True):
            row += [each.value, *[each.low, each.high] * ranged]
    return Report(headers, rows, [] if rows else ["No bin was chosen."], after)


def _key(value: object) -> str:
    """As text, so that a year or a code gets no thousands separator."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def of_quote(quote: Quote) -> Report:
    rows = [
        (
            each.mechanism,
            each.epsilon_lower,
            each.epsilon_upper,
            each.basis,
            "yes" * (each.mechanism == quote.chosen),
        )
        for each in quote.quotes
    ]
    verdict = f"{quote.chosen} would run" if quote.chosen else "It would be denied"
    return Report(
        ("mechanism", "epsilon_lower", "epsilon_upper", "basis", "chosen"),
        rows,
        [f"{counted(quote.bins, 'bin')}, and a row is in at most {quote.sensitivity:,} of them."],
        [f"{verdict}: {left(quote.budget)}. This quote was free."],
    )


def of_budget(budget: Budget) -> Report:
    after = ["The guarantee is pure ε."]
    if budget.delta:
        rho = f"{number(budget.rho_spent or 0)} of ρ = {number(budget.rho_total or 0)}"
        after = [f"The guarantee is (ε, δ), with δ = {budget.delta:g}. {rho} is spent."]
    if budget.saved:
        after.append(f"Reuse and regions saved {number(budget.saved)} against the plain sum.")
    row = (budget.total, budget.spent, budget.remaining, budget.plain_sum, budget.saved)
    return Report(("total", "spent", "remaining", "plain_sum", "saved"), [row], after=after)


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
    for join in dataset.joins:
        before.append(f"The public table {join.name} is joined on {join.on}.")
        rows += [(f"{join.name}.{each.name}", each.type, _declared(each)) for each in join.columns]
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
