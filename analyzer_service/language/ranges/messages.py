"""Tells the analyst why an argument has no bounds, or that it selects values beyond them."""

from analyzer_service.language.ranges.clamping import column_term, declared_keys
from analyzer_service.language.ranges.extents import Extent, spans
from analyzer_service.language.ranges.samples import columns_in
from analyzer_service.language.scope import Scope
from analyzer_service.language.syntax import Call, Fault, Name, Node, walk
from analyzer_service.query.terms import Term
from apexdp._common.spelling import constant_text
from apexdp._services.expressions import TIMES
from apexdp._services.values import ValueSet
from apexdp.v1 import workload_pb2 as pb

_LONGEST = 60  # characters of an expression that a message repeats
_LOGARITHMS = (pb.FUNCTION_LN, pb.FUNCTION_LOG10, pb.FUNCTION_LOG2)
# For the functions that can lose all bounds: why, and how a query may spell them.
_CAUSES: dict[int, tuple[str, tuple[str, ...]]] = {
    pb.FUNCTION_DIVIDE: ("The divisor can be very near to 0", ("/", "//", "DIV")),
    **dict.fromkeys(
        _LOGARITHMS, ("A logarithm has no lower bound near 0", ("LN", "LOG", "LOG10", "LOG2"))
    ),
    pb.FUNCTION_POWER: ("This power can be infinite", ("POWER", "POW")),
    pb.FUNCTION_LENGTH: ("A text can have any length", ("LENGTH", "CHAR_LENGTH")),
    pb.FUNCTION_POSITION: ("A text can have any length", ("STRPOS", "INSTR")),
    pb.FUNCTION_CAST: ("This cast can give any value of its type", ("CAST",)),
}


def unbounded(node: Node, extent: Extent, scope: Scope) -> Fault:
    """The error for an aggregate's argument that has no finite bounds."""
    cause, text = extent.cause or pb.Expression(), brief(scope.spelling(node))
    low, high = ("DATE '2020-01-01'", "DATE '2030-01-01'") if extent.kind in TIMES else (0, 100)
    fix = (
        f"Choose limits, as in WHERE {text} BETWEEN {low} AND {high}, or in "
        f"LEAST(GREATEST({text}, {low}), {high}), which counts a NULL as {low}."
    )
    read = {name.casefold() for name in columns_in(cause)}
    if cause.function == pb.FUNCTION_COLUMN:
        place = next((x for x in walk(node) if isinstance(x, Name) and _names(x) == read), node)
        why = f"{column_term(cause.text, scope).text} has no declared bounds"
        fix += " Or ask the owner to declare min and max."
        return Fault(place.start, f"{why}, so one row could add anything. {fix}")
    why, spellings = _CAUSES.get(cause.function, ("This can overflow", ()))
    calls = [x for x in walk(node) if isinstance(x, Call) and x.function in spellings]
    call = next((x for x in reversed(calls) if _names(x) >= read), None)
    place = call or node
    if call and cause.function in (pb.FUNCTION_DIVIDE, *_LOGARITHMS):
        small = call.arguments[-1]
        place = small if cause.function == pb.FUNCTION_DIVIDE else call
        fix = f"Keep it away from 0, as in WHERE {brief(scope.spelling(small))} >= 1. Or c{fix[1:]}"
    return Fault(place.start, f"{why}, so one row could add anything. {fix}")


def brief(text: str) -> str:
    """An expression's text for an example in a message, or three dots if it is long."""
    return text if len(text) <= _LONGEST else "..."


def _names(node: Node) -> set[str]:
    return {each.name.casefold() for each in walk(node) if isinstance(each, Name)}


def clamping_note(term: Term, selected: ValueSet) -> str | None:
    """A warning if a query asks for a column's values beyond its bounds, or else None.

    A condition that only leaves one side open, such as `x > 8` or `x <> 0`, does not ask for them.
    """
    keys, domain = declared_keys(term), term.domain
    if not (keys and term.bounds and selected.edges):
        return None
    low, high = keys
    ranges = list(spans(selected, domain))
    inside = [(max(a, low), min(b, high)) for a, b in ranges if a <= high and b >= low]
    dense = term.kind in ("number", "timestamp")
    if ranges[0][0] == domain.least and ranges[-1][1] == domain.greatest:
        # Only holes are cut out. Single values aside, one may leave a side wholly out of bounds.
        gaps = [x for x in spans(domain.others(selected), domain) if dense and x[0] != x[1]]
        asks = any(a <= low <= b or a <= high <= b for a, b in gaps)
    else:
        ends = [end for each in ranges for end in each]
        asks = any(not low <= x <= high for x in ends if x not in (domain.least, domain.greatest))
        asks |= dense and low < high and len(ranges) == 1 and ranges != inside == [(low, low)]
        asks |= dense and low < high and len(ranges) == 1 and ranges != inside == [(high, high)]
    if inside and not asks:
        return None
    least, greatest = map(constant_text, term.bounds)
    return (
        f"The query selects {'' if inside else 'only '}values of {term.text} outside its declared "
        f"bounds, {least} to {greatest}. An aggregate counts each as the nearest bound, so it can "
        "be far from its value on the real data."
    )
