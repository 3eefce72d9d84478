"""Builds the syntax of a BIN query. sqlglot parses only its expressions."""

from analyzer_service.language import syntax
from analyzer_service.language.parsing.building import endings
from analyzer_service.language.parsing.building.builder import Builder
from analyzer_service.language.parsing.building.conditions import in_pieces
from analyzer_service.language.parsing.building.plain import plain_bins
from analyzer_service.language.parsing.building.selects import resolve_windows
from analyzer_service.language.parsing.lexing.constants import read_amount
from analyzer_service.language.syntax import Fault


def bin_query(builder: Builder) -> syntax.BinQuery:
    """A whole BIN query."""
    builder.expect("BIN")
    dataset = builder.name()
    builder.expect("ON")
    aggregate = in_pieces(builder)
    for key in ("WHERE", "W", "=", "{"):
        builder.expect(key)
    bins: list[syntax.Bin] = []
    while not bins or builder.expect(",", "}").key == ",":
        bins += plain_bins(builder)
        condition = in_pieces(builder)
        label = builder.name(or_text=True).name if builder.take("AS") else None
        bins.append(syntax.Bin(condition, label))
    having, ordering, limit = None, [], None
    if builder.take("HAVING"):
        having = syntax.Having(in_pieces(builder), endings.within(builder))
    if builder.take("ORDER"):
        builder.expect("BY")
        by, direction = in_pieces(builder), builder.take("ASC", "DESC")
        # Unlike in SQL, the default direction is descending.
        ordering = [syntax.SortKey(by, direction is None or direction.key == "DESC")]
        builder.expect("LIMIT")
        limit = syntax.Limit(read_amount(builder), endings.within(builder))
    elif word := builder.take("LIMIT"):
        raise Fault(word.start, "LIMIT needs ORDER BY, as in ORDER BY COUNT(*) DESC LIMIT 3.")
    resolve_windows(builder, {})
    if (accuracy := endings.accuracy(builder)) is None:
        raise Fault(builder.end, endings.NO_ACCURACY)
    return syntax.BinQuery(
        dataset, aggregate, bins, having=having, ordering=ordering, limit=limit, accuracy=accuracy
    )
