"""Functions that build texts read a bounded part of each, so that no one call takes long."""

from apexdp._services.expressions.texts import text_function
from apexdp.v1 import workload_pb2 as pb


def test_a_very_long_text_does_not_grow_past_one_cell():
    long = "a" * 2_000_000
    _, replaced = text_function(pb.Expression(function=pb.FUNCTION_REPLACE))
    _, joined = text_function(pb.Expression(function=pb.FUNCTION_CONCAT))
    assert replaced(long, "a", "bc") == "bc" * 65_536
    assert joined(long, "b") == "a" * 65_536 + "b"
