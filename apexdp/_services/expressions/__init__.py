"""Expressions of one row, such as `a + b` or `LOWER(name)`: their types and their values.

The services share this package, so that they agree on which expressions are valid and on what they
mean. The data service evaluates them on private rows, so this is trusted code: a row's result
depends on that row alone, and no value makes a function raise. The analyzer evaluates them on
constants, look-up tables and noisy results.

    signatures   checks an expression's types
    sizes        bounds the length of the texts that it builds
    evaluation   computes it on a batch of rows
    batches      holds the values of a batch
    logic        has the comparisons, and the functions that choose among values
    numbers      has the functions of numbers
    texts        has the functions of texts
    similarity   has the measures of similarity
    times        has the functions of dates and timestamps
    calendar     works out years, months and weeks for them
    formats      writes times as texts
    casts        converts between types
"""

from apexdp._services.expressions.batches import NUMBERS, TEXTS, TIMES, Cells
from apexdp._services.expressions.evaluation import evaluate
from apexdp._services.expressions.signatures import (
    MEASURES,
    PARTS,
    SEQUENCE_MEASURES,
    TOKENS,
    UNITS,
    compares_texts,
    parts,
    result_type,
    type_of,
)
from apexdp._services.expressions.sizes import TextSize, text_size
from apexdp._services.expressions.texts import text_function
from apexdp._services.expressions.times import grain_of

__all__ = [
    "MEASURES",
    "NUMBERS",
    "PARTS",
    "SEQUENCE_MEASURES",
    "TEXTS",
    "TIMES",
    "TOKENS",
    "UNITS",
    "Cells",
    "TextSize",
    "compares_texts",
    "evaluate",
    "grain_of",
    "parts",
    "result_type",
    "text_function",
    "text_size",
    "type_of",
]
