"""Turns each of the client's results into a `Report`: a table with some sentences."""

from collections.abc import Sequence

from apexdp import Advice, Answer, Budget, Column, Dataset, HistoryEntry, Quote
from apexdp._common.spelling import name_text
from apexdp._display import caveats, counted, error_bounds, key_text, number, shortened
from apexdp._tables import ShownColumn, shown_columns, why_empty
from gateway.presentation import shares
from gateway.presentation.output import Cell, Report, TextColumn
from gateway.queries.suggestions import Suggestion


def left(budget: Budget) -> str:
    """A clause that says how much of a budget remains, such as "0.4 of 1 is left"."""
    kind = f", with δ = {budget.delta:g}" if budget.delta else ""
    return f"{number(budget.remaining)} of {number(budget.total)} is left{kind}"


def receipt(answer: Answer) -> str:
    """A sentence that gives an answer's mechanism, its cost and the remaining budget."""
    paid = "had cost" if answer.replayed else "cost"
    names = answer.mechanism.split("+")
    ran = "+".join(dict.fromkeys(names)) if len(names) > 2 else answer.mechanism
    return f"{ran} {paid} ε = {number(answer.epsilon)}, and {left(answer.budget)}."


def about_answer(answer: Answer) -> list[str]:
    """The sentences that follow an answer: its accuracy promise, its notes and its cost."""
    said = [*caveats(answer), receipt(answer)]
    if answer.replayed:
        said.append("This is the stored answer to that request id. Nothing was charged now.")
    return said


def text_columns(column: ShownColumn) -> list[TextColumn]:
    """A column of a result, followed by its intervals if it has any."""
    values = TextColumn(column.name, column.texts, right=column.numeric)
    return [values, TextColumn("between", column.betweens)] if column.betweens else [values]


def of_answer(answer: Answer) -> Report:
    """An answer's rows with their intervals, followed by the accuracy promise and the cost."""
    if not answer.rows:
        return Report(before=[why_empty(answer)], after=about_answer(answer))
    columns = [part for each in shown_columns(answer) for part in text_columns(each)]
    return Report.of_columns(columns, after=about_answer(answer))


def csv_of_answer(answer: Answer) -> str:
    """What --csv prints: a row for each bin, or the answer's rows if the query has no bins."""
    if not (answer.aggregate or answer.chosen_by):
        return answer.rows_to_csv()
    names = list(answer.bins[0].keys or ()) if answer.bins else []
    headers = names or ["index", "label"]
    rows: list[list[Cell]] = [
        [key_text(key) for key in each.keys.values()] if each.keys else [each.index, each.label]
        for each in answer.bins
    ]
    if answer.aggregate:
        ranged = any(each.low is not None for each in answer.bins)
        headers += [answer.aggregate.name if names else "value", *["low", "high"] * ranged]
        for row, each in zip(rows, answer.bins, strict=True):
            row += [each.value, *[each.low, each.high] * ranged]
    return Report(headers, rows).as_csv()


def accuracy_of(quote: Quote) -> list[str]:
    """Sentences on how accurate the answer to a quoted query would be."""
    said = [f"Its accuracy: {'; '.join(x)}."] if (x := error_bounds(quote.aggregates)) else []
    if open_ := dict.fromkeys(shortened(x.name, 60) for x in quote.aggregates if not x.error):
        said.append(
            f"No error is fixed in advance for {', '.join(open_)}: "
            "the answer's intervals will show it."
        )
    return said


def of_quote(quote: Quote) -> Report:
    """A row for each mechanism with its price, and which of them would run."""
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
    if not quote.chosen and any(x.epsilon_upper < quote.budget.remaining for x in quote.quotes):
        verdict += ", because it could cost more than its SPEND"
    return Report(
        headers=("mechanism", "epsilon_lower", "epsilon_upper", "basis", "chosen"),
        rows=rows,
        before=[
            f"{counted(quote.bins, 'bin')}, and a row is in at most {quote.sensitivity:,} of them."
        ],
        after=[*accuracy_of(quote), f"{verdict}: {left(quote.budget)}. This quote was free."],
    )


def of_advice(advice: Advice, spend: float | None) -> Report:
    """A row for each ERROR with its price, and the smallest ERROR that `spend` can pay for."""
    best, budget = advice.best, advice.budget
    prices = {each.error: each for each in advice.prices}
    rows = [
        (
            each.error,
            each.quote.mechanism,
            each.quote.epsilon_lower,
            each.quote.epsilon_upper,
            each.quote.basis,
            "yes" if each.fits else "no",
            each.times,
            "best" if best and each.error == best.error else "",
        )
        for _, each in sorted((prices | ({best.error: best} if best else {})).items())
    ]
    buyer = "All that is left" if spend is None else f"A spend of up to ε = {number(spend)}"
    verdict = f"buys ERROR {number(best.error)}, for {shares.cost_text(best)}" if best else ""
    return Report(
        ("error", "mechanism", "epsilon_lower", "epsilon_upper", "basis", "fits", "times", "note"),
        rows,
        after=[
            f"{buyer} {verdict or 'buys no answer to this query'}.",
            "times is how many such queries fit, if each draws new noise about the same rows.",
            f"{left(budget)}. This advice was free.",
        ],
    )


def of_budget(budget: Budget) -> Report:
    """A budget's figures, its guarantee, and what reuse and regions have saved."""
    after = ["The guarantee is pure ε."]
    if budget.delta:
        rho = f"{number(budget.rho_spent or 0)} of ρ = {number(budget.rho_total or 0)}"
        after = [f"The guarantee is (ε, δ), with δ = {budget.delta:g}. {rho} is spent."]
    if budget.saved > 0:
        after.append(f"Reuse and regions saved {number(budget.saved)} against the plain sum.")
    elif budget.saved < 0:
        after.append(
            f"So far, reuse has cost {number(-budget.saved)} more than the plain sum. It paid for "
            "answers that later queries can reuse for free."
        )
    row = (budget.total, budget.spent, budget.remaining, budget.plain_sum, budget.saved)
    return Report(("total", "spent", "remaining", "plain_sum", "saved"), [row], after=after)


def of_datasets(datasets: Sequence[Dataset]) -> Report:
    """A row for each dataset, or a hint if there are none."""
    rows = [(each.name, each.rows or "private", len(each.columns), each.mode) for each in datasets]
    none = ["There are no datasets yet. An owner publishes one with `apex add`."]
    none.append("To reach an owner's server, set APEX_SERVER and APEX_TOKEN.")
    return Report(("name", "rows", "columns", "mode"), rows, [] if rows else none)


def of_dataset(dataset: Dataset, suggestions: Sequence[Suggestion] = ()) -> Report:
    """A dataset's settings and a row for each column, followed by any suggested queries."""
    size = counted(dataset.rows, "row") if dataset.rows else "a private number of rows"
    if dataset.rows_at_most and not dataset.rows:
        size = f"at most {counted(dataset.rows_at_most, 'row')}"
    before = [f"{dataset.name} has {size}. Mechanisms are chosen in {dataset.mode} mode."]
    if dataset.max_rows:
        before.append(f"ε covers a person, and at most {dataset.max_rows} of their rows are kept.")
    if dataset.response_seconds:
        seconds = number(dataset.response_seconds)
        before.append(f"A query that reads rows takes at least {seconds} seconds.")
    if not dataset.pad_replies:
        before.append("Replies are not padded, so ε does not cover how long they take.")
    if quoted := [x for each in dataset.columns if (x := name_text(each.name)) != each.name]:
        before.append(f"In a query, a name such as {quoted[0]} needs its double quotes.")
    rows = [(column.name, column.type, declared_values(column)) for column in dataset.columns]
    for join in dataset.joins:
        before.append(f"The public table {join.name} is joined on {join.on}.")
        rows += [
            (f"{join.name}.{each.name}", each.type, declared_values(each)) for each in join.columns
        ]
    after = ["Queries to start with. A larger ERROR costs less."] if suggestions else []
    for title, _, price in suggestions:
        after += ["", f"{title}  ({shares.cost_text(price)})", f"  {price.query}"]
    return Report(headers=("column", "type", "values"), rows=rows, before=before, after=after)


def declared_values(column: Column) -> str:
    """A column's declared values or bounds as text, or "" if it has neither."""
    if column.values:
        return ", ".join(column.values)
    return "" if column.min is None else f"from {column.min} to {column.max}"


def of_history(entries: Sequence[HistoryEntry], *, whole: bool) -> Report:
    """A row for each past request. Unless `whole` is set, each query is cut to fit a line."""

    def query(text: str) -> str:
        return text if whole else shortened(" ".join(text[:1000].split()), 80)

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
