"""When the client sends a broken call again, against a gRPC server that fails as it is told."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import pytest

import apexdp
from apexdp.v1 import analyzer_pb2, analyzer_pb2_grpc


class Failing(analyzer_pb2_grpc.AnalyzerServiceServicer):
    """Fails one attempt for each item of `breaks`, after that many seconds. Then it answers."""

    def __init__(self, breaks):
        self.breaks, self.ids, self.stopping = iter(breaks), [], threading.Event()

    def Ask(self, request, context):
        self.ids.append(request.request_id)
        if (seconds := next(self.breaks, None)) is not None:
            self.stopping.wait(seconds)
            context.abort(grpc.StatusCode.UNAVAILABLE, "Socket closed")
        return analyzer_pb2.AskResponse(request_id=request.request_id, answer={"epsilon": 1})


@contextmanager
def connected(breaks, **settings):
    servicer, server = Failing(breaks), grpc.server(ThreadPoolExecutor(32))
    analyzer_pb2_grpc.add_AnalyzerServiceServicer_to_server(servicer, server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        with apexdp.connect(f"127.0.0.1:{port}", **settings) as client:
            yield client, servicer.ids
    finally:
        servicer.stopping.set()
        server.stop(None).wait()


@pytest.mark.parametrize("breaks", [[1.2], [1.2, 0, 1.2]], ids=["once", "again and again"])
def test_a_call_that_breaks_late_is_sent_again_with_its_id(breaks):
    with connected(breaks, retry_for=1) as (client, ids):
        answer = client.ask("any")
    assert ids == [answer.request_id] * (len(breaks) + 1)


@pytest.mark.parametrize(
    "seconds", [0, 0.3, 600], ids=["breaks at once", "breaks late", "never answers"]
)
def test_a_call_that_is_never_answered_ends(seconds):
    with (
        connected([seconds] * 20, timeout=0.5, retry_for=0.2) as (client, ids),
        pytest.raises(apexdp.Unavailable, match="request id"),
    ):
        client.ask("any")
    assert len(ids) <= 3
