"""Converts query text to a syntax tree, and `Query` messages to query text.

parser     parses a query, and adds a default SPEND to one. Start here
lexing/    text to tokens, each with the role that it has for sqlglot
building/  sqlglot's tree of those tokens to `syntax`
printer    writes a `Query` message as text
"""

from analyzer_service.language.parsing.parser import with_default_spend

__all__ = ["with_default_spend"]
