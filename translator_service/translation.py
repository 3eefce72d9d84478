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
from translator_service.mechanisms import MECHANISMS
from translator_service.quantile_searches import QuantileTarget
from translator_service.shape import Shape, shape_of, unexamined_shape
from translator_service.target import Target, target_of

_NAMES = [
    translator_pb2.MechanismName(name=name, restriction=restriction)
    for name, restriction in {x.USAGE.name: x.USAGE.restriction for x in MECHANISMS}.items()
]


def translate(request: translator_pb2.TranslateRequest) -> translator_pb2.TranslateResponse:
    """An offer from each mechanism that can meet the request's goal."""
    quantiles = request.HasField("quantile")
    target: Target | QuantileTarget = target_of(request.goal, len(request.workload.bins))
    if quantiles:
        target = QuantileTarget(
            beta=target.beta,
            alpha=request.goal.error,
            quantile=request.quantile,
            concentrated=request.concentrated,
        )
    shape = _shape_for(request)
    response = translator_pb2.TranslateResponse(sensitivity=shape.sensitivity, mechanisms=_NAMES)
    for mechanism in MECHANISMS:
        if mechanism.USAGE.covers(request):
            with suppress(NoRateIsEnough):
                if (offer := mechanism.offer(shape, target)) is not None:
                    offer.mechanism = mechanism.USAGE.name
                    response.offers.append(offer)
    return response


def _shape_for(request: translator_pb2.TranslateRequest) -> Shape:
    """The shape of a request's workload, with what the request itself says about its bins."""
    # A sum is a count in which a row stands for many, so it is priced in the same way. But it gets
    # no strategy, whose weights would overflow, and its bins nest only if no value is negative.
    counted = not request.HasField("measure") and not request.HasField("quantile")
    norms = () if not counted else (1, 2) if request.concentrated else (1,)
    shape = _shape(request.workload, None if request.leftover_bins else norms)
    if request.measure.least < 0:
        shape = replace(shape, nesting=None)
    if most := request.most_bins_a_row:
        shape = replace(shape, sensitivities=[min(each, most) for each in shape.sensitivities])
    if leftovers := request.leftover_bins:
        selects = request.goal.WhichOneof("selection")
        if leftovers >= shape.bins or selects or not (request.leftover_factor and most):
            raise InvalidQuery("The leftover bins do not fit the workload or the goal.")
        shape = replace(
            shape,
            bins=shape.bins - leftovers,
            leftover_bins=leftovers,
            leftover_factor=request.leftover_factor,
        )
    return shape


def _key(message: workload_pb2.Workload, norms: tuple[int, ...] | None) -> tuple[object, ...]:
    return hashlib.sha256(message.SerializeToString(deterministic=True)).digest(), norms


def _bytes_held(shape: Shape) -> int:
    tuned = shape.strategies + shape.gaussian_strategies
    return 8 * shape.bins + sum(2**16 + 8 * each.message.ByteSize() for each in tuned)


@cached(LRUCache(2**26, lambda shape: 2**12 + _bytes_held(shape)), _key, threading.Lock())
def _shape(message: workload_pb2.Workload, norms: tuple[int, ...] | None) -> Shape:
    """A workload's shape. With None for `norms`, its bins are not examined."""
    try:
        workload = Workload.from_message(message)
        return unexamined_shape(workload) if norms is None else shape_of(workload, norms)
    except MalformedWorkload as error:
        raise InvalidQuery(str(error)) from None
