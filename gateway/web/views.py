"""Turns the client's results into the JSON that the page shows, worded and rounded here."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from apexdp import Advice, Answer, Budget, Dataset, HistoryEntry, Price, QueryDenied
from apexdp._common.query_text import stated
from apexdp._display import caveats, counted, number, shortened, visible
from apexdp._tables import (
    NULL,
    ShownColumn,
    captions,
    extent,
    shown_columns,
    side_by_side,
    why_empty,
)
from gateway.presentation import reports, shares
from gateway.queries import builder
from gateway.queries.quoted_prices import Quoted

View: TypeAlias = dict[str, Any]

_MOST_ROWS = 1000
_MOST_CELLS = 10_000
_MOST_POINTS = 500
_OUTCOMES = {
    "settled": "Answered",
    "denied": "Denied",
    "reserved": "Running",
    "released": "Failed, not charged",
    "forfeited": "Failed, charged",
    "declared": "Stated by the owner",
}


def of_budget(budget: Budget) -> View:
    """The budget meter: the fraction that is left, in words and in figures."""
    share = shares.share_left(budget)
    kind = f", δ = {budget.delta:g}" if budget.delta else ""
    return {
        "share": share,
        "words": f"{shares.percent(share)} of the budget is left",
        "figures": f"ε = {number(budget.remaining, 3)} of {number(budget.total)}{kind}",
    }


def of_dataset(dataset: Dataset) -> View:
    """A dataset's size and columns, with which of them the form can group by or measure."""
    size = counted(dataset.rows, "row") if dataset.rows else "The number of rows is private"
    kept = f" At most {dataset.max_rows} rows of each person are kept." * bool(dataset.max_rows)
    return {
        "about": f"{size}.{kept} Only these columns can be asked about.",
        "columns": [
            {
                "spelt": sql_name,
                "caption": visible(sql_name),
                "type": column.type,
                "declared": visible(shortened(reports.declared_values(column), 300)),
                "values": [[value, visible(value)] for value in column.values or ()],
                "groupable": builder.grouping(sql_name, column) is not None,
                "countable": column in dataset.columns,
                "measurable": column in dataset.columns and builder.measurable(column),
            }
            for sql_name, column in builder.columns(dataset).items()
        ],
    }


def of_price(price: Price, budget: Budget, unit: str = "") -> View:
    """One price, in words and in figures, with the SQL to send at that price."""
    fresh = price.fits and price.quote.basis == "fresh"
    room = f"Room for {price.times:,} like it · " if fresh and price.times > 1 else ""
    within = ""
    if price.error:
        within = f"±{number(price.error)}"
        accuracy = f"within {within} {unit}".strip()
    else:
        clauses = stated(price.query)
        amount = price.query[clauses.spend] if clauses.spend and not clauses.error else None
        accuracy = f"SPEND {amount}" if amount else "as written"
    return {
        "error": price.error or None,
        "within": within,
        "accuracy": accuracy,
        "query": price.query,
        "fits": price.fits,
        "share": shares.share_taken(price, budget),
        "words": shares.in_words(price, budget),
        "figures": f"{room}{shares.cost_text(price)} · {price.quote.mechanism}",
    }


def of_quoted(quoted: Quoted) -> View:
    """The price of a query that has no single ERROR, with the accuracy that it buys."""
    buys = visible(" ".join(reports.accuracy_of(quoted.quote)))
    return of_price(quoted.price, quoted.quote.budget) | {"spend": quoted.spend, "buys": buys}


def of_answer(answer: Answer) -> View:
    """An answer's columns, its notes and its CSV downloads. Only those always have every row.

    `measure`, `bars` and `extent` repeat the first column of noisy numbers.
    """
    columns = shown_columns(answer, min(_MOST_ROWS, _MOST_CELLS // len(answer.columns) + 1))
    names = captions(answer, columns)
    more = len(answer.rows) - len(names)
    notes = [f"The download has {counted(more, 'more row')}."] * bool(more) + caveats(answer)
    shown = list(map(_of_column, columns))
    first = next((each for each in shown if each["bars"]), None)
    if not answer.epsilon:
        receipt = "It was free."
    elif answer.replayed:
        receipt = f"It had cost ε = {number(answer.epsilon, 3)}. Seeing it again is free."
    else:
        receipt = f"It cost ε = {number(answer.epsilon, 3)}."
    return {
        "status": "answered",
        "columns": shown,
        "captions": names,
        "chosen": bool(answer.chosen_by) and len(columns) == 1 and not columns[0].noisy,
        "empty": "" if names else why_empty(answer),
        "measure": first["name"] if first else None,
        "bars": [_of_bar(first, at) | {"caption": name} for at, name in enumerate(names)],
        "extent": first["extent"] if first else extent([]),
        "side_by_side": side_by_side(names),
        "notes": [visible(note) for note in (*notes, receipt)],
        "csv": answer.rows_to_csv(),
        "csv_with_intervals": (
            answer.rows_to_csv(intervals=True) if any(map(any, answer.intervals)) else None
        ),
    }


def _of_column(column: ShownColumn) -> View:
    return {
        "name": column.name,
        "noisy": column.noisy,
        "texts": [
            None if null else text
            for text, null in zip(column.short_texts(), column.nulls, strict=True)
        ],
        "betweens": column.betweens,
        "bars": [bar._asdict() for bar in column.bars],
        "extent": extent(column.bars),
    }


def _of_bar(column: View | None, at: int) -> View:
    if column is None:
        return {"value": None, "low": None, "high": None, "figure": "", "between": ""}
    between = column["betweens"][at] if column["betweens"] else ""
    return {**column["bars"][at], "figure": column["texts"][at] or NULL, "between": between}


def of_denial(denial: QueryDenied, advice: Advice | None) -> View:
    """Why a query was denied, and the most accurate version of it that still fits, if any."""
    needed, left = number(denial.needed, 3), number(denial.budget.remaining, 3)
    capped = denial.cap is not None
    limit = f"its SPEND allows {number(denial.cap or 0, 3)}" if capped else f"{left} is left"
    fix = denial._fix()
    if not capped and denial._clause == "ERROR":
        fix = "No accuracy fits now. The owner can raise your allowance."
    return {
        "status": "denied",
        "title": "It could cost more than its SPEND" if capped else "Not enough budget is left",
        "words": f"This accuracy needs ε = {needed}, and {limit}. Nothing was charged.",
        "fix": "" if advice else fix,
        "instead": of_price(advice.prices[0], advice.budget) if advice else None,
    }


def of_entry(entry: HistoryEntry) -> View:
    """One row of the history."""
    return {
        "request_id": entry.request_id,
        "analyst": entry.analyst or "",
        "asked_at": entry.asked_at.isoformat(),
        "query": "\n".join(map(visible, shortened(entry.query, 2000).split("\n"))),
        "state": entry.state,
        "outcome": _OUTCOMES.get(entry.state, entry.state),
        "cost": number(entry.epsilon, 3),
        "stored": entry.bins is not None,
    }


def of_spending(
    budget: Budget, allowances: Sequence[Mapping[str, Any]], entries: Sequence[HistoryEntry]
) -> View:
    """The owner's view: the totals, spending over time, and each analyst's allowance."""
    asked = Counter(entry.analyst for entry in entries)
    points = [(x.asked_at.timestamp() * 1000, x.spent) for x in entries if x.spent is not None]
    paid = sum(entry.epsilon for entry in entries if entry.analyst is None)
    own = f"You asked {counted(asked[None], 'time')} yourself, for up to ε = {number(paid, 3)}."
    return {
        "total": budget.total,
        "figures": [
            ["Budget", f"ε = {number(budget.total)}"],
            ["Spent", number(budget.spent, 3)],
            ["Saved by reuse and regions", number(budget.saved, 3)],
            ["Queries", f"{len(entries):,}"],
        ],
        "points": points[:: -(1 + len(points) // _MOST_POINTS)][::-1],
        "own": own if asked[None] else "",
        "analysts": [
            {
                "name": each["name"],
                "active": each["status"] != "revoked",  # a pause ends by itself
                "questions": f"{asked[each['name']]:,}",
                "share": min(each["spent"] / each["total"], 1) if each["total"] else 0,
                "spent": f"{number(each['spent'], 3)} of {number(each['total'])}",
            }
            for each in allowances
        ],
    }
