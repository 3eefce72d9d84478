"""What an analyst must know about an answer, beyond its stated accuracy."""

from collections.abc import Collection

from apexdp.v1 import analyzer_pb2

_SHARED_NOISE = (
    "This shares its noise with an earlier answer, so it is no second opinion. If you asked "
    "because that one looked odd, this one misses more often than its confidence says. Ask for "
    "independent noise instead."
)


def about_noise(bases: Collection[analyzer_pb2.Basis.ValueType]) -> list[str]:
    """A warning if an answer reuses noise. `bases` are the sources of its measurements' noise."""
    shared = analyzer_pb2.BASIS_STORED in bases or analyzer_pb2.BASIS_TIGHTENED in bases
    return [_SHARED_NOISE] if shared else []


def add_missing(answer: analyzer_pb2.Answer) -> None:
    """Add the notes to an answer from the ledger, if it was stored by a release that had none."""
    if not answer.notes and (added := about_noise([answer.basis])):
        answer.notes.extend(added)
