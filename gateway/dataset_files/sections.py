"""Parses TOML, and reads its sections strictly: an unknown key or a wrong type is an error."""

import re
import tomllib
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from apexdp import InvalidInput
from apexdp._errors import excerpt, nearest

NUMBER = (int, Decimal)
_KINDS: dict[Any, str] = {
    str: 'a "text"',
    int: "a whole number",
    bool: "true or false",
    list: "a [list]",
    dict: "a table",
    NUMBER: "a number",
}

# Patterns for common mistakes in a line, many of them from pasting, each with its fix.
_COMMON_MISTAKES = {
    r"^\s*```": "Remove the code fence.",
    r"[\xa0\u200b\u202f\u3000\ufeff]": "Retype its spaces: one is not a plain space.",
    r"[\u2018\u2019\u201c\u201d\u201e]": 'Use straight quotes, as in "text".',
    r'"[^"]*\\': "Put a text with backslashes in 'single quotes'.",
    r"=\s*(?:True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"^(?!\s*(?:[\"'\[#]|(?a:[\w.-]+)\s*=)).*=": 'Put "quotes" around the name.',
    r"=\s*-?\d+,\d": "Write numbers with a decimal point, and no commas.",
    r"=\s*(?!true|false)[A-Za-z/~]": 'Put "quotes" around a text.',
}


def parse_toml(text: str) -> dict[str, Any]:
    """TOML as a dictionary, with floats as exact decimals. An error quotes its line."""
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except (ValueError, ArithmeticError, RecursionError) as error:
        problem = f"It is not valid TOML: {str(error)[:200]}."
    if place := re.search(r"at line (\d+), column \d+\)\.$", problem):
        line = text.split("\n")[int(place[1]) - 1][:500]
        fix = next(
            (f" {fix}" for mistake, fix in _COMMON_MISTAKES.items() if re.search(mistake, line)), ""
        )
        problem += f" The line is {excerpt(line)}.{fix}"
    raise InvalidInput(problem)


class Section:
    """A TOML table that may have only the given keys.

    `place` says where it is, for error messages, such as "under [budget]".
    """

    def __init__(self, values: Mapping[str, Any], place: str, *keys: str) -> None:
        self._values = values
        self._place = place
        for key in values:
            if key not in keys:
                raise InvalidInput(f"{excerpt(key)} is not a key {place}. {nearest(key, keys)}")

    def get(self, key: str, kind: Any, default: Any = None) -> Any:
        """The key's value, which must have the type `kind`, or `default` if it is absent."""
        value = self._values.get(key, default)
        fits = type(value) in (kind if isinstance(kind, tuple) else (kind,))
        if key in self._values and not fits:
            bare = ", without quotes" if type(value) is str and kind in (int, bool, NUMBER) else ""
            raise InvalidInput(f"{key} {self._place} must be {_KINDS[kind]}{bare}.")
        if type(value) is int and not -(2**63) <= value < 2**63:
            raise InvalidInput(f"{key} {self._place} is too large.")
        return value

    def require(self, key: str, kind: Any) -> Any:
        """The key's value, which must be present and have the type `kind`."""
        if key not in self._values:
            raise InvalidInput(f"{key} is missing {self._place}. Add it, as {_KINDS[kind]}.")
        return self.get(key, kind)

    def choice(self, key: str, choices: Mapping[str, Any], default: str | None = None) -> Any:
        """The entry of `choices` that the key's value names. Without a default, it is required."""
        word = self.get(key, str, default) if default else self.require(key, str)
        if word not in choices:
            unknown = f"{excerpt(word)} is not a {key} {self._place}."
            raise InvalidInput(f"{unknown} Choose from {', '.join(choices)}.")
        return choices[word]

    def texts(self, key: str) -> list[str]:
        """The key's list as texts, or an empty list if it is absent. Integers are converted."""
        values = self.get(key, list, [])
        if not all(type(value) in (str, int) for value in values):
            raise InvalidInput(f'{key} {self._place} must list texts, such as ["A", "B"].')
        return [str(value) for value in values]
