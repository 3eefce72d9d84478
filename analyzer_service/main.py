"""The analyzer as a gRPC server, and the tools that work on its ledger's file."""

import ctypes
from contextlib import closing
from pathlib import Path

import grpc

from analyzer_service.api.access import Access, require_token
from analyzer_service.api.analyst import AnalystServicer
from analyzer_service.api.owner import OwnerServicer
from analyzer_service.backends import DataClient, Peer, TranslatorClient
from analyzer_service.execution.overruns import Overruns
from analyzer_service.ledger.recovery.backups import back_up, verify_copy
from analyzer_service.ledger.recovery.rollback_check import open_ledger, sole_writer
from analyzer_service.pipeline.assembly import Pipeline
from apexdp._common.limits import MAX_REQUEST
from apexdp._services.server import Listener, serve
from apexdp.v1 import analyzer_pb2_grpc, owner_pb2_grpc

__all__ = ["Peer", "back_up", "main", "verify_copy"]

_M_ARENA_MAX = -8


def main(
    listener: Listener, owner_token: str, path: Path, translator: Peer, data: Peer, rate: float
) -> None:
    """Serve until stopped, with the ledger at `path`. `rate` limits an analyst's calls a second."""
    # With a heap for each thread, glibc keeps one large request's memory in every one of them.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
    data_service = DataClient(data)
    with sole_writer(path), closing(open_ledger(path, data_service)) as ledger:

        def register(server: grpc.Server) -> None:
            overruns = Overruns()
            pipeline = Pipeline(
                ledger,
                translator=TranslatorClient(translator),
                data=data_service,
                overruns=overruns,
                require_token=require_token,
            )
            analyst = AnalystServicer(ledger, pipeline)
            analyzer_pb2_grpc.add_AnalyzerServiceServicer_to_server(analyst, server)
            owner = OwnerServicer(ledger, data_service, overruns)
            owner_pb2_grpc.add_OwnerServiceServicer_to_server(owner, server)

        serve(
            listener,
            services=["apexdp.v1.AnalyzerService", "apexdp.v1.OwnerService"],
            register=register,
            gate=Access(ledger, owner_token, rate).gate,
            max_request=MAX_REQUEST,
        )
