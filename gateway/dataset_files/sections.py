"""The sections of a dataset file. An unknown key, or a value of the wrong kind, is an error."""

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

# What editors, chats and Windows put in a line, and its mend.
_SLIPS = {
    r"^\s*```": "Remove the code fence.",
    r"[\xa0\u200b\u202f\u3000\ufeff]": "Retype its spaces: one is not a plain space.",
    r"[\u2018\u2019\u201c\u201d\u201e]": 'Use straight quotes, as in "text".',
    r'"[^"]*\\': "Put a text with backslashes in 'single quotes'.",
    r"=\s*(?:True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"^(?!\s*(?:[\"'\[#]|(?a:[\w.-]+)\s*=)).*=": 'Put "quotes" around the name.',
    r"=\s*-?\d+,\d": "Write numbers with a decimal point, and no commas.",
    r"=\s*(?!true|false)[A-Za-z/~]": 'Put "quotes" around a text.',
}


def parsed(text: str) -> dict[str, Any]:
    """TOML, with exact numbers. An error shows its line."""
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except (ValueError, ArithmeticError, RecursionError) as error:
        fault = f"It is not valid TOML: {str(error)[:200]}."
    if place := re.search(r"at line (\d+), column \d+\)\.$", fault):
        line = text.split("\n")[int(place[1]) - 1][:500]
        mend = next((f" {mend}" for slip, mend in _SLIPS.items() if re.search(slip, line)), "")
        fault += f" The line is {excerpt(line)}.{mend}"
    raise InvalidInput(fault)


class Section:
    """A TOML table with known keys."""

    def __init__(self, values: Mapping[str, Any], place: str, *keys: str) -> None:
        self._values = values
        self._place = place
        for key in values:
            if key not in keys:
                raise InvalidInput(f"{excerpt(key)} is not a key {place}. {nearest(key, keys)}")

    def get(self, key: str, kind: Any, default: Any = None) -> Any:
        value = self._values.get(key, default)
        fits = type(value) in (kind if isinstance(kind, tuple) else (kind,))
        if key in self._values and not fits:
            bare = ", without quotes" if type(value) is str and kind in (int, bool, NUMBER) else ""
            raise InvalidInput(f"{key} {self._place} must be {_KINDS[kind]}{bare}.")
        if type(value) is int and not -(2**63) <= value < 2**63:
            raise InvalidInput(f"{key} {self._place} is too large.")
        return value

    def need(self, key: str, kind: Any) -> Any:
        if key not in self._values:
            raise InvalidInput(f"{key} is missing {self._place}. Add it, as {_KINDS[kind]}.")
        return self.get(key, kind)

    def choice(self, key: str, choices: Mapping[str, Any], default: str | None = None) -> Any:
        word = self.get(key, str, default) if default else self.need(key, str)
        if word not in choices:
            unknown = f"{excerpt(word)} is not a {key} {self._place}."
            raise InvalidInput(f"{unknown} Choose from {', '.join(choices)}.")
        return choices[word]

    def texts(self, key: str) -> list[str]:
        values = self.get(key, list, [])
        if not all(type(value) in (str, int) for value in values):
            raise InvalidInput(f'{key} {self._place} must list texts, such as ["A", "B"].')
        return [str(value) for value in values]
