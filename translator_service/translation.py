"""One request, priced under every mechanism."""

import hashlib
import threading
from contextlib import suppress
from dataclasses import replace

from cachetools import LRUCache, cached

from apexdp._errors import InvalidQuery
from apexdp._services.workload import MalformedWorkload, Workload
from apexdp.v1 import translator_pb2, workload_pb2
from translator_service.calibration import NoRateIsEnough
from translator_service.mechanisms import (
    cube,
    cut,
    gaussian,
    joint_top_k,
    laplace,
    laplace_top_k,
    multi_poking,
    quantile,
    strategy,
)
from translator_service.shape import Shape, shape_of
from translator_service.target import target_of

# Ties go to the earlier one.
_MECHANISMS = (laplace, strategy, multi_poking, laplace_top_k, cube, cut, joint_top_k)


def translate(request: translator_pb2.TranslateRequest) -> translator_pb2.TranslateResponse:
    target = target_of(request.goal, len(request.workload.bins))
    # A sum is a count in which a row stands for many, and every mechanism serves it but two:
    # a strategy's weights would overflow, and nested sums rise only if no value is negative.
    counted = not request.HasField("measure") and not request.HasField("quantile")
    norms = (1, 2) if request.concentrated else (1,)
    shape = _shape(request.workload, norms if counted else ())
    if request.measure.least < 0:
        shape = replace(shape, nesting=None)
    if request.HasField("quantile"):
        offers = [
            quantile.offer(shape, request.quantile, alpha=request.goal.error, beta=target.beta)
        ]
    else:
        offers = []
        for mechanism in (*_MECHANISMS, gaussian) if request.concentrated else _MECHANISMS:
            with suppress(NoRateIsEnough):
                offers.append(mechanism.offer(shape, target))
    return translator_pb2.TranslateResponse(
        offers=[offer for offer in offers if offer is not None], sensitivity=shape.sensitivity
    )


def _key(message: workload_pb2.Workload, norms: tuple[int, ...]) -> tuple[object, ...]:
    return hashlib.sha256(message.SerializeToString(deterministic=True)).digest(), norms


def _bytes_held(shape: Shape) -> int:
    tuned = shape.strategies + shape.gaussian_strategies
    return 8 * shape.bins + sum(2**16 + 8 * each.message.ByteSize() for each in tuned)


@cached(LRUCache(2**26, lambda shape: 2**12 + _bytes_held(shape)), _key, threading.Lock())
def _shape(message: workload_pb2.Workload, norms: tuple[int, ...]) -> Shape:
    try:
        return shape_of(Workload.from_message(message), norms)
    except MalformedWorkload as error:
        raise InvalidQuery(str(error)) from None
