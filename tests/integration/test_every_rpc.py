"""Every RPC in the contracts, with every kind of token. A new RPC is walked without being named."""

import importlib
import pkgutil
import threading
from pathlib import Path

import grpc
import pytest
from google.protobuf.message_factory import GetMessageClass
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

import apexdp.v1
from tests.harness import SERVICES
from tests.integration.ages import count, publish

# Which process serves each, and whose token opens it. A new service fails until it is listed.
DOORS = {
    "apexdp.v1.AnalyzerService": ("analyzer", {"owner", "analyst"}),
    "apexdp.v1.OwnerService": ("analyzer", {"owner"}),
    "apexdp.v1.TranslatorService": ("translator", {"translator"}),
    "apexdp.v1.DataService": ("data", {"data"}),
}
NEEDS_NO_TOKEN = {"grpc.health.v1.Health", "grpc.reflection.v1alpha.ServerReflection"}
REFUSALS = (StatusCode.UNAUTHENTICATED, StatusCode.PERMISSION_DENIED)

METHODS = [
    method
    for module in pkgutil.iter_modules(apexdp.v1.__path__, "apexdp.v1.")
    if module.name.endswith("_pb2")
    for service in importlib.import_module(module.name).DESCRIPTOR.services_by_name.values()
    for method in service.methods
]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)


@pytest.fixture(scope="module")
def channels(cluster):
    options = [("grpc.enable_http_proxy", 0)]
    opened = {each: grpc.insecure_channel(cluster.address(each), options) for each in SERVICES}
    yield opened
    for channel in opened.values():
        channel.close()


@pytest.fixture(scope="module")
def tokens(cluster):
    name = publish(cluster)
    revoked = cluster.analyst(f"gone-{name}", name, 1)
    with cluster.owner() as owner:
        owner.revoke(f"gone-{name}")
    return {
        "none": None,
        "empty": "",
        "wrong": "apex_" + "0" * 48,
        "cut short": cluster.token()[:-1],
        "revoked": revoked,
        "analyst": cluster.analyst(f"ann-{name}", name, 1),
    } | {each: cluster.token(each) for each in ("owner", "translator", "data")}


def call(channels, method, token, request=b""):
    """The status, and every byte of the reply or of the error's text."""
    service = method.containing_service.full_name
    send = channels[DOORS[service][0]].unary_unary(f"/{service}/{method.name}")
    metadata = [] if token is None else [("authorization", f"Bearer {token}")]
    try:
        return StatusCode.OK, send(request, metadata=metadata, timeout=60)
    except grpc.RpcError as error:
        return error.code(), error.details().encode()


def test_the_walk_finds_every_service():
    assert {method.containing_service.full_name for method in METHODS} == DOORS.keys()


@each_method
def test_only_the_right_tokens_open_it(channels, tokens, method):
    # No handler accepts these bytes, so a caller who is let in changes nothing.
    codes = {name: call(channels, method, token, b"\xff")[0] for name, token in tokens.items()}
    _, allowed = DOORS[method.containing_service.full_name]
    assert {name for name, code in codes.items() if code not in REFUSALS} == allowed
    assert {codes[name] for name in allowed} == {StatusCode.INVALID_ARGUMENT}


@pytest.fixture(scope="module")
def bobs(cluster):
    """A dataset that Bob alone may ask about, his token, and a request that he has made."""
    name = publish(cluster)
    token, text = cluster.analyst(f"bob-{name}", name, 1), count(name)
    with cluster.client(token) as bob:
        bob.ask(text, request_id="bobs-request")
    return token, {"dataset": name, "text": text, "request_id": "bobs-request"}


@pytest.mark.parametrize(
    "method",
    [each for each in METHODS if each.containing_service.name == "AnalyzerService"],
    ids=lambda method: method.name,
)
def test_another_analysts_token_gets_nothing_of_bobs(channels, tokens, bobs, method):
    token, values = bobs
    fields = {key: values[key] for key in values.keys() & method.input_type.fields_by_name.keys()}
    request = GetMessageClass(method.input_type)(**fields).SerializeToString()
    assert call(channels, method, token, request)[0] == StatusCode.OK
    code, reply = call(channels, method, tokens["analyst"], request)
    if fields:
        assert code == StatusCode.NOT_FOUND
    else:
        assert values["dataset"].encode() not in reply


@pytest.mark.parametrize("service", SERVICES)
def test_health_and_reflection_are_all_that_needs_no_token(channels, service):
    own = {name for name, (process, _) in DOORS.items() if process == service}
    reflected = ProtoReflectionDescriptorDatabase(channels[service])
    assert set(reflected.get_services()) == own | NEEDS_NO_TOKEN
    health = health_pb2_grpc.HealthStub(channels[service])
    for name in own:
        assert reflected.FindFileContainingSymbol(name).package == "apexdp.v1"
    for name in ("", *own):
        reply = health.Check(health_pb2.HealthCheckRequest(service=name), timeout=60)
        assert reply.status == reply.SERVING


def test_a_call_without_a_token_is_refused_before_its_request_is_sent(channels):
    finished = threading.Event()
    send = channels["analyzer"].stream_unary("/apexdp.v1.AnalyzerService/Ask")
    try:
        with pytest.raises(grpc.RpcError) as refusal:
            send(iter(finished.wait, True), timeout=30)
    finally:
        finished.set()
    assert refusal.value.code() == StatusCode.UNAUTHENTICATED


def test_idle_reflection_streams_take_few_threads_and_block_nothing(cluster, client, channels):
    def threads():
        return len(
            list((Path("/proc") / str(cluster.processes["analyzer"].pid) / "task").iterdir())
        )

    def idle():
        yield reflection_pb2.ServerReflectionRequest(list_services="")
        finished.wait()

    finished, before = threading.Event(), threads()
    stub = reflection_pb2_grpc.ServerReflectionStub(channels["analyzer"])
    streams = [stub.ServerReflectionInfo(idle()) for _ in range(150)]
    try:
        health = health_pb2_grpc.HealthStub(channels["analyzer"])
        assert health.Check(health_pb2.HealthCheckRequest(), timeout=60).status == 1
        assert client.ask(count(publish(cluster))).bins
        assert threads() < before + 50
    finally:
        finished.set()
        for stream in streams:
            stream.cancel()
