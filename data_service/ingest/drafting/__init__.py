"""Drafts a dataset file from an owner's rows, for `apex draft`. No server or analyst runs this.

Read `drafts` first: it runs the other modules in order. `outline` finds the columns and `kinds`
their types. `profile` describes each column, using `bounds` and `identifiers`, and `draft_text`
writes the result as TOML.
"""

from data_service.ingest.drafting.drafts import draft

__all__ = ["draft"]
