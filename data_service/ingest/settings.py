"""Checks the settings for reading files, which are under [source] in a dataset file."""

import codecs

from apexdp._errors import InvalidInput, excerpt
from apexdp.v1 import source_pb2

_CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "serial_dates": ("excel", "excel-1904", "unix"),
    "quote": ('"', "'"),
}


def check(source: source_pb2.Source) -> None:
    """Raise `InvalidInput` if a setting is invalid, or needs another that is missing."""
    for key, choices in _CHOICES.items():
        if (word := getattr(source, key)) and word not in choices:
            raise InvalidInput(
                f"{key} under [source] cannot be {excerpt(word)}. "
                f"Choose from {', '.join(map(repr, choices))}."
            )
    if len(source.separator) > 1 or source.separator in ("\n", "\r", "\0", '"', "'"):
        raise InvalidInput('separator under [source] must be one character, such as ";" or "\\t".')
    if source.first_year and not 1000 <= source.first_year <= 9900:
        raise InvalidInput("first_year under [source] must be a whole year, such as 1930.")
    if source.names and not source.no_header:
        raise InvalidInput("names under [source] is for files with header = false. Set that too.")
    if source.no_header and source.short_rows and not source.separator:
        # Otherwise the first row alone could choose how all the others are split.
        raise InvalidInput('With header = false and short_rows, set separator too, such as ",".')
    for key in ("ignore", "units", "names"):
        if not all(text.strip() for text in getattr(source, key)):
            raise InvalidInput(f"{key} under [source] lists an empty text. Remove it.")
    if any(char.isdigit() for unit in source.units for char in unit.strip()[:1]):
        raise InvalidInput('units under [source] cannot start with a digit. List them as "kg".')
    if source.encoding:
        try:
            "".encode(codecs.lookup(source.encoding).name)
        except (LookupError, ValueError):
            raise InvalidInput(
                f'{excerpt(source.encoding)} is not a text encoding. Try "utf-8" or "windows-1252".'
            ) from None
