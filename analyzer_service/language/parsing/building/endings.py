"""Reads the clauses that have only numbers: WITHIN, LIMIT, OFFSET and the accuracy clauses."""

from decimal import Decimal

from analyzer_service.language.parsing.lexing.constants import read_amount
from analyzer_service.language.parsing.lexing.cursor import Cursor
from analyzer_service.language.syntax import Accuracy, Amount, Fault, Limit, Name
from apexdp._common.limits import MAX_ITEMS
from apexdp._errors import excerpt

ACCURACY_WORDS = ("ERROR", "SPEND", "CONFIDENCE", "MIN")
NO_ACCURACY = (
    "Say how accurate this must be: end the query with its error, as in ERROR 100, or with what "
    "it may cost, as in SPEND 0.05."
)


def within(cursor: Cursor) -> Amount | None:
    """Read WITHIN and its number, if they come next."""
    return read_amount(cursor) if cursor.take("WITHIN") else None


def limit(cursor: Cursor) -> Limit | None:
    """Read LIMIT or FETCH, and OFFSET, in either order."""
    offset = _offset(cursor)
    rows = None
    if cursor.take("LIMIT"):
        rows = None if cursor.take("ALL", "NULL") else read_amount(cursor)
        if cursor.peek().key == "," and cursor.peek(1).kind == "number":
            raise Fault(
                cursor.peek().start, "Write numbers without commas, and OFFSET n to skip rows."
            )
    elif cursor.take("FETCH"):
        word = cursor.expect("FIRST", "NEXT")
        counted = cursor.peek().key not in ("ROW", "ROWS")
        rows = read_amount(cursor) if counted else Amount(word.start, word.end, Decimal(1), False)
        cursor.expect("ROW", "ROWS")
        cursor.expect("ONLY")
    error = within(cursor) if rows else None
    offset = offset or _offset(cursor)
    if rows and not error:
        error = within(cursor)
    return Limit(rows, error, offset) if rows or offset else None


def _offset(cursor: Cursor) -> Amount | None:
    if not cursor.take("OFFSET"):
        return None
    rows = read_amount(cursor)
    cursor.take("ROW", "ROWS")
    return rows


def accuracy(cursor: Cursor) -> Accuracy | None:
    """Read the accuracy clauses, in any order, and check that the query ends after them."""
    amounts: dict[str, Amount | None] = {}
    errors: list[tuple[Name, Amount]] = []
    first = cursor.peek()
    while word := cursor.take(*ACCURACY_WORDS):
        clause = f"MIN {cursor.expect('COUNT').key}" if word.key == "MIN" else word.key
        if clause in amounts:
            raise Fault(cursor.peek().start, f"{clause} is given twice. Keep one.")
        if clause == "ERROR" and cursor.take("("):
            amounts[clause], errors = None, _errors(cursor)
        else:
            amounts[clause] = read_amount(cursor)
    if cursor.peek(cursor.peek().key == ";").kind != "end":
        others = "ERROR, SPEND, CONFIDENCE, MIN COUNT or the end of the query"
        raise cursor.unexpected(others)
    if not amounts:
        return None
    if "ERROR" not in amounts and "SPEND" not in amounts:
        raise Fault(first.start, NO_ACCURACY)
    return Accuracy(
        error=amounts.get("ERROR"),
        confidence=amounts.get("CONFIDENCE"),
        min_count=amounts.get("MIN COUNT"),
        errors=errors or (),
        spend=amounts.get("SPEND"),
    )


def _errors(cursor: Cursor) -> list[tuple[Name, Amount]]:
    """The list in ERROR (n = 100, mean_age = 0.5), after its opening bracket."""
    errors: list[tuple[Name, Amount]] = []
    while not errors or cursor.expect(",", ")").key == ",":
        name = cursor.name()
        if any(name.name == other.name for other, _ in errors):
            raise Fault(name.start, f"The error of {excerpt(name.name)} is given twice. Keep one.")
        if len(errors) == MAX_ITEMS:
            raise Fault(name.start, f"The query has more than {MAX_ITEMS:,} items. Use fewer.")
        cursor.expect("=")
        errors.append((name, read_amount(cursor)))
    return errors
