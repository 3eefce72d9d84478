"""Completes an answer that an earlier release stored. The ledger's copy is never changed."""

from analyzer_service.results import notes
from apexdp._common.bin_rows import add_rows
from apexdp.v1 import analyzer_pb2


def complete(answer: analyzer_pb2.Answer, query: str) -> None:
    """Add the notes, rows and intervals that an answer lacks, if it was stored without columns."""
    if not answer.columns:
        notes.add_missing(answer)
        add_rows(answer, query)
