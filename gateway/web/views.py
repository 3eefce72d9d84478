"""Turns the client's results into the JSON that the page shows, worded and rounded here."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from apexdp import Advice, Answer, Budget, Dataset, HistoryEntry, Price, QueryDenied
from apexdp._display import (
    bars,
    between,
    caveats,
    counted,
    extent,
    number,
    shortened,
    side_by_side,
    visible,
)
from gateway.presentation import reports, shares
from gateway.queries import builder

View: TypeAlias = dict[str, Any]

_MOST_BARS = 1000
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
                "measurable": column in dataset.columns and builder.measurable(column),
            }
            for sql_name, column in builder.columns(dataset).items()
        ],
    }


def of_price(price: Price, budget: Budget) -> View:
    """One price, in words and in figures, with the SQL to send at that price."""
    fresh = price.fits and price.quote.basis == "fresh"
    room = f"Room for {price.times:,} like it · " if fresh and price.times > 1 else ""
    return {
        "error": price.error,
        "within": f"±{number(price.error)}",
        "query": price.query,
        "fits": price.fits,
        "share": shares.share_taken(price, budget),
        "words": shares.in_words(price, budget),
        "figures": f"{room}{shares.cost_text(price)} · {price.quote.mechanism}",
    }


def of_answer(answer: Answer) -> View:
    """An answer's bars, its notes and its CSV download. Only the CSV always has every bin."""
    shown, report = bars(answer, _MOST_BARS), reports.of_answer(answer)
    more = len(answer.bins) - len(shown)
    notes = [f"The download has {counted(more, 'more row')}."] * bool(more) + caveats(answer)
    if not answer.epsilon:
        receipt = "It was free."
    elif answer.replayed:
        receipt = f"It had cost ε = {number(answer.epsilon, 3)}. Seeing it again is free."
    else:
        receipt = f"It cost ε = {number(answer.epsilon, 3)}."
    return {
        "status": "answered",
        "measure": visible(answer.aggregate.name) if answer.aggregate else None,
        "bars": [
            bar._asdict()
            | {"figure": "" if bar.value is None else number(bar.value), "between": between(bar)}
            for bar in shown
        ],
        "extent": extent(shown),
        "side_by_side": side_by_side(shown),
        "notes": [visible(note) for note in (*notes, receipt)],
        "csv": report.as_csv(),
    }


def of_denial(denial: QueryDenied, advice: Advice | None) -> View:
    """Why a query was denied, and the most accurate version of it that still fits, if any."""
    needed, left = number(denial.needed, 3), number(denial.budget.remaining, 3)
    return {
        "status": "denied",
        "words": f"This accuracy needs ε = {needed}, and {left} is left. Nothing was charged.",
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
