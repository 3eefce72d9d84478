"""Queries compiled and priced in this process, with no services."""

from types import SimpleNamespace

from analyzer_service.language.compiler import bind_query, split_query
from analyzer_service.pipeline.pricing import countable
from apexdp.v1 import schema_pb2, translator_pb2
from translator_service.translation import translate


def schema(rows=None, **columns):
    """A dataset called t. A column is a type's name, or a list of a category's values."""
    dataset = schema_pb2.Dataset(name="t", rows=rows)
    for name, kind in columns.items():
        if isinstance(kind, list):
            dataset.columns.add(name=name, type="COLUMN_TYPE_CATEGORY", values=kind)
        else:
            dataset.columns.add(name=name, type=f"COLUMN_TYPE_{kind.upper()}")
    return dataset


def bin_query(bins, tail="ERROR 0.5 CONFIDENCE 0.999999999999", dataset="t"):
    """By default the answer is exact, but for one run in 10^12."""
    return f"BIN {dataset} ON COUNT(*) WHERE W = {{{bins}}} {tail}"


def compiled(text, dataset):
    """The last of a query's splits, with its labels, its goal and its first workload.

    Where there are several, that is the one without leftover bins, which chooses bins first.
    """
    logical = bind_query(text, lambda name: dataset)
    measurements, formulas, _ = split_query(logical, spend=logical.accuracy.follows_spend)[-1]
    for measurement in measurements:
        countable(measurement.request.workload)
    return SimpleNamespace(
        measurements=measurements,
        formulas=formulas,
        labels=logical.simple and logical.simple.listing.labels,
        goal=formulas.goal,
        workload=measurements[0].request.workload,
    )


def translated(text, dataset, **more):
    """The workload message, and the translator's offers by mechanism.

    Keywords are further fields of the request.
    """
    query = compiled(text, dataset)
    request = translator_pb2.TranslateRequest(workload=query.workload, goal=query.goal, **more)
    reply = translate(request)
    return query.workload, {offer.plan.WhichOneof("mechanism"): offer for offer in reply.offers}
