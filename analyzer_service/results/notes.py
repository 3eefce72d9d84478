"""What an analyst must know about an answer, beyond its stated accuracy."""

from collections.abc import Collection

from apexdp.v1 import analyzer_pb2

_SHARED_NOISE = (
    "This shares its noise with an earlier answer, so it is no second opinion. If you asked "
    "because that one looked odd, this one misses more often than its confidence says. Ask for "
    "independent noise instead."
)


def about_noise(bases: Collection[analyzer_pb2.Basis.ValueType]) -> list[str]:
    """A warning if an answer reuses noise. `bases` says where each step's noise came from."""
    shared = analyzer_pb2.BASIS_STORED in bases or analyzer_pb2.BASIS_TIGHTENED in bases
    return [_SHARED_NOISE] if shared else []
