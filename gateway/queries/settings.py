"""SET, RESET and SHOW of `apex.spend`: what a query spends if it has neither ERROR nor SPEND."""

import re

from apexdp import Client, InvalidInput
from apexdp._common.query_text import spend_text
from apexdp._errors import excerpt
from gateway.queries import statements

NAME = "apex.spend"

_SETTING = re.compile(r"(?:SET|RESET|SHOW)\b", re.IGNORECASE)
_PARTS = re.compile(
    r"""(?P<verb>\w++)\s++(?:SESSION\s++)?(?P<name>[\w."]++)(?:\s*+(?:=|TO\b)\s*+(?P<value>.+))?""",
    re.IGNORECASE | re.DOTALL,
)


def is_setting(statement: str) -> bool:
    """Whether a statement starts with SET, RESET or SHOW."""
    return bool(_SETTING.match(statement))


def run(statement: str, client: Client, initial: str | None) -> str:
    """Apply a setting's statement to a client, and return a sentence that gives the result.

    RESET goes back to `initial`, the value that the client started with.
    """
    parts = _PARTS.fullmatch(statement)
    if parts is None or (parts["verb"].upper() == "SET") != bool(parts["value"]):
        raise InvalidInput(f"Write SET {NAME} = '1%', RESET {NAME} or SHOW {NAME}.")
    verb, name, value = parts["verb"].upper(), parts["name"], parts["value"] or ""
    if name.replace('"', "").lower() not in (NAME, "all" if verb != "SET" else NAME):
        raise InvalidInput(f"There is no setting {excerpt(name)}. The only one is {NAME}.")
    if verb == "RESET" or value.upper() == "DEFAULT":
        client.spend = initial
    elif verb == "SET":
        amount = value[1:-1] if value[0] == "'" == value[-1] and len(value) > 1 else value
        client.spend = spend_text(amount, NAME) if amount else None
    if client.spend is None:
        return f"{NAME} is not set, so a query needs ERROR or SPEND."
    return f"{NAME} is {client.spend}: a query with neither ERROR nor SPEND spends that."


def after_leading(text: str, client: Client) -> str:
    """Apply the settings at the start of a text to a client, and return the query after them."""
    initial, applied = client.spend, False
    for place in statements.places(text):
        if not is_setting(text[place]):
            return text[place.start :] if applied else text
        run(text[place], client, initial)
        applied = True
    if applied:
        raise InvalidInput("A setting lasts only for the query that follows it here. Add one.")
    return text
