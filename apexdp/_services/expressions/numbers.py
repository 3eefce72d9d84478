"""The functions of numbers, on arrays of 64-bit floats. NaN stands for NULL."""

from collections.abc import Callable
from typing import Any

import numpy as np

from apexdp._services.cells import Floats
from apexdp.v1 import workload_pb2 as pb

MOST_PLACES = 308  # decimal places to round to. A higher power of ten is not a float


def _logarithm(function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    return lambda a: np.where(a > 0, function(a), np.nan)


def _half_away_from_zero(a: Floats) -> Floats:
    whole = np.trunc(a)
    return np.where(np.abs(a - whole) >= 0.5, whole + np.sign(a), whole)


UNARY: dict[int, Callable[..., Any]] = {
    pb.FUNCTION_ABS: np.abs,
    pb.FUNCTION_FLOOR: np.floor,
    pb.FUNCTION_CEIL: np.ceil,
    pb.FUNCTION_SIGN: np.sign,
    pb.FUNCTION_SQRT: np.sqrt,
    pb.FUNCTION_CBRT: np.cbrt,
    pb.FUNCTION_LN: _logarithm(np.log),
    pb.FUNCTION_LOG10: _logarithm(np.log10),
    pb.FUNCTION_LOG2: _logarithm(np.log2),
    pb.FUNCTION_EXP: np.exp,
}
BINARY: dict[int, Callable[..., Any]] = {
    pb.FUNCTION_ADD: np.add,
    pb.FUNCTION_SUBTRACT: np.subtract,
    pb.FUNCTION_MULTIPLY: np.multiply,
    pb.FUNCTION_DIVIDE: lambda a, b: np.where(b == 0, np.nan, a / b),
    pb.FUNCTION_MODULO: np.fmod,
    pb.FUNCTION_POWER: np.power,
}
ROUNDINGS: dict[int, Callable[..., Any]] = {
    pb.FUNCTION_ROUND: _half_away_from_zero,
    pb.FUNCTION_ROUND_TO_ZERO: np.trunc,
}


def rounded(node: pb.Expression, a: Floats) -> Floats:
    """Numbers rounded to the node's decimal places. One that would overflow stays as it is."""
    scale, whole = float(10 ** abs(node.integer)), ROUNDINGS[node.function]
    scaled = a * scale if node.integer >= 0 else a / scale
    steps = whole(scaled)
    if node.function == pb.FUNCTION_ROUND and node.integer > 0:
        # The float 2.675 is a little less than that, though 100 times it rounds up to 267.5.
        is_half = np.abs(steps - scaled) == 0.5
        falls_short = _product_error(np.abs(a), scale) < 0
        steps = np.where(is_half & falls_short, np.trunc(scaled), steps)
    result = steps / scale if node.integer >= 0 else steps * scale
    return np.where(np.isfinite(result), result, a)


def _product_error(a: Floats, b: float) -> Any:
    """The exact product less the rounded one, by Dekker's method."""

    def halves(x: Any) -> tuple[Any, Any]:
        spread = x * (2.0**27 + 1)
        high = spread - (spread - x)
        return high, x - high

    (a_high, a_low), (b_high, b_low) = halves(a), halves(b)
    return (a_high * b_high - a * b) + a_high * b_low + a_low * b_high + a_low * b_low
