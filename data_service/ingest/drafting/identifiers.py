"""Recognizes columns that identify a person or a thing, which a draft leaves out."""

import re
from typing import Literal, TypeAlias

# A "person" column identifies people. A "key", such as an account number, may also tell whose row
# it is. A "detail", such as a first name, only helps to tell.
Role: TypeAlias = Literal["person", "key", "detail"]

_PERSON = (
    r"(?:patient|pat|person|user|customer|cust|client|member|subject|subj|participant|respondent"
    r"|employee|emp|student|individual|beneficiary|resident|kunden?)"
)
_NUMBER = r"(?:id|key|no|nr|num|number|nummer|code|ref|name)"
_PERSONAL = re.compile(
    rf"\b(?:{_PERSON} ?{_NUMBER}|u?subjid|[pu]id|mrn|ssn|nhs|passport|e ?mail|social security"
    r"|medical record|full ?name)\b|^(?:name|id)$"
)
_KEY = re.compile(
    r"\b(?:id|uuid|guid|key|identifier|iban|(?:tele)?phone|mobile (?:no|number)|ip"
    rf"|(?:account|card|case|record|serial|licen[cs]e|policy|row) ?{_NUMBER})\b"
)
_DETAIL = re.compile(
    r"\b(?:(?:first|last|given|family|middle|maiden|nick|sur|fore|vor|nach|[fl]) ?name|address"
    r"|street)\b"
)
# An e-mail address, a UUID or a hash, or a label with a run of four digits, such as P-00123.
CODE = r"\S+@\S+\.\w+|[0-9a-fA-F-]{16,}|[A-Za-z+(#_-]*[\d() -]*\d{4}[\w-]*"


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W\d_]+", spaced)).lower()


def by_name(name: str) -> Role | None:
    """Return the kind of identifier that a column's name suggests, or None."""
    words = _words(name)
    if _PERSONAL.search(words):
        return "person"
    return "detail" if _DETAIL.search(words) else "key" if _KEY.search(words) else None


def may_be_person(name: str) -> bool:
    """Whether a name is a word for a person, such as `member`.

    Such a column may identify people, or may only hold yes or no, so its values must decide.
    """
    return bool(re.fullmatch(_PERSON, _words(name)))
