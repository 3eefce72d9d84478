"""Reads a few facts from a query's text, for clients. Only the analyzer parses a query."""

import math
import re
from decimal import Decimal
from typing import NamedTuple

from apexdp._errors import InvalidInput, excerpt

# A quoted text, a quoted name or a comment. One that is not closed runs to the end of the input.
_OPAQUE = re.compile(r"""'[^']*+'?|"[^"]*+"?|--[^\n]*+|/\*(?s:.*?)(?:\*/|\Z)""")
_NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]{1,3})?"
_AMOUNT = re.compile(rf"({_NUMBER})\s*+(%?)")
_ERROR = re.compile(rf"\bERROR\b\s*+{_NUMBER}", re.IGNORECASE)
_ERROR_BY_ALIAS = re.compile(r"\bERROR\s*+\(\s*+[\w']++\s*+=", re.IGNORECASE)
_SPEND = re.compile(rf"\bSPEND\b\s*+({_NUMBER}(?:\s*+%)?)", re.IGNORECASE)
_LONGEST_SPEND = 40


class Stated(NamedTuple):
    """The accuracy clauses that a query has."""

    error: bool  # of either form
    by_alias: bool
    spend: slice | None  # where the amount after SPEND is

    @property
    def only_one_error(self) -> bool:
        """Whether a single number after ERROR is all that decides the price."""
        return self.error and not self.by_alias and self.spend is None


def masked(text: str) -> str:
    """The text with comments and quoted parts masked, so that a search finds only SQL syntax.

    Its length is unchanged, so positions in it apply to the original.
    """
    return _OPAQUE.sub(lambda found: (" " if found[0][0] in "-/" else "'") * len(found[0]), text)


def stated(text: str) -> Stated:
    """The accuracy clauses in a query's text. A column called error or spend is not one."""
    code = masked(text)
    by_alias, spend = bool(_ERROR_BY_ALIAS.search(code)), _SPEND.search(code)
    error = by_alias or bool(_ERROR.search(code))
    return Stated(error, by_alias, slice(*spend.span(1)) if spend else None)


def is_bin(text: str) -> bool:
    """Whether a valid query is a BIN query, and not a SELECT."""
    return masked(text).lstrip("\ufeff").lstrip()[:3].upper() == "BIN"


def spend_text(spend: object, name: str) -> str:
    """A default spend as it is written after SPEND, such as "0.05" or "1%".

    It raises `InvalidInput` for any other value. `name` is what the user calls this setting.
    """
    text = ""
    if not isinstance(spend, int) or abs(spend) < 10**_LONGEST_SPEND:
        text = str(spend).strip()
    found = _AMOUNT.fullmatch(text) if len(text) <= _LONGEST_SPEND else None
    if found and 0 < float(found[1]) < math.inf and not (found[2] and Decimal(found[1]) > 100):
        return found[1] + found[2]
    raise InvalidInput(
        f"{name} is an ε above 0, such as 0.05, or a share of your allowance up to 100%, such as "
        f"1%{f', and not {excerpt(text)}' if text else ''}."
    )
