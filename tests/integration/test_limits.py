"""Input past each limit is refused quickly and for nothing, by services capped at 1 GB."""

import resource
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest

import apexdp
from apexdp import InvalidInput, Unavailable
from apexdp._common import limits
from apexdp._errors import RateLimited
from apexdp.v1 import analyzer_pb2, query_pb2
from tests.compiling import bin_query
from tests.harness import Cluster, apex, eventually, usage
from tests.integration.ages import count, publish

CAP = 10**9
RATE = 10


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    if not hasattr(resource, "prlimit"):
        pytest.skip("Capping another process needs Linux")
    with Cluster(tmp_path_factory.mktemp("capped"), {"analyzer": ["--rate", RATE]}) as cluster:
        for process in cluster.processes.values():
            resource.prlimit(process.pid, resource.RLIMIT_DATA, (CAP, CAP))
        columns = dict.fromkeys("abc", 'type = "integer", min = 0, max = 1000000')
        cluster.publish(columns | {"s": 'type = "text"'}, [[1, 2, 3, "x"]], name="t")
        yield cluster


def text(bins):
    return bin_query(bins, "ERROR 10")


def select(items, clauses=""):
    return f"SELECT {items} FROM t {clauses} ERROR 10"


def message(bins=1, depth=0):
    query = query_pb2.Query(dataset="t", goal={"error": 10})
    predicate = query.bins.add().predicate
    for _ in range(depth):
        predicate = predicate.negation
    predicate.constant = True
    query.bins.extend([query.bins[0]] * (bins - 1))
    return query


def alternating(depth):
    inner = "a < 0"
    for level in range(depth):
        inner = f"{'bc'[level % 2]} < {level} {('AND', 'OR')[level % 2]} ({inner})"
    return inner


def many(pattern, times, separator=", "):
    return separator.join(pattern.format(at) for at in range(times))


BINS, NESTING = f"{limits.MAX_BINS:,}", f"{limits.MAX_NESTING} levels"
WIDE = "HISTOGRAM(a, 0, 100000, 1)"
PAIRS = many("b = {0} AND c = {0}", 20, " OR ")
PAST_A_LIMIT = {
    "text": (lambda: text("TRUE").ljust(limits.MAX_TEXT + 1), f"{limits.MAX_TEXT:,} characters"),
    "request": (lambda: " " * (limits.MAX_REQUEST + 1), "MiB"),
    "listed bins": (lambda: text(many("a=1", limits.MAX_BINS + 1)), BINS),
    "generated bins": (lambda: text(f"HISTOGRAM(a, 0, {limits.MAX_BINS + 1}, 1)"), BINS),
    "endless bins": (lambda: text("PREFIX(a, 0, 1e18, 1e-300)"), BINS),
    "a product of bins": (lambda: text(f"{WIDE} AND HISTOGRAM(b, 0, 100000, 1)"), BINS),
    "a sum of bins": (lambda: text(many(WIDE, 3)), BINS),
    "bins in a message": (lambda: message(bins=limits.MAX_BINS + 1), BINS),
    "brackets": (lambda: text("(" * 900_000 + "a < 1" + ")" * 900_000), NESTING),
    "NOTs": (lambda: text("NOT " * 400_000 + "a < 1"), NESTING),
    "AND and OR": (lambda: text(alternating(limits.MAX_NESTING + 1)), NESTING),
    "nesting in a message": (lambda: message(depth=limits.MAX_NESTING + 1), NESTING),
    "nesting past protobuf's own limit": (lambda: message(depth=150), "nests too deeply"),
    "tests": (lambda: text(f"{WIDE} AND ({alternating(20)})"), f"{limits.MAX_TESTS:,} tests"),
    "labels": (lambda: text(f"{WIDE} AND b IN ({many('{}', 200)})"), f"{limits.MAX_LABELS:,}"),
    "effort": (
        lambda: text(f"PREFIX(a, 0, 2000, 1) AND ({PAIRS}), HISTOGRAM(b, 0, 400, 1)"),
        "too intricate",
    ),
    "a SELECT": (
        lambda: select("COUNT(*)").ljust(limits.MAX_SELECT + 1),
        f"{limits.MAX_SELECT:,} characters",
    ),
    "items": (lambda: select(many("a + {}", limits.MAX_ITEMS + 2)), f"{limits.MAX_ITEMS} items"),
    "groups": (lambda: select("COUNT(*)", "GROUP BY a"), BINS),
    "operations": (lambda: text("ABS(" * 17 + "a" + ")" * 17 + " < b"), "16 operations"),
    "a chain of operations": (lambda: text("a+" * 900_000 + "b < 1"), "4,000 parts"),
    "expressions": (lambda: text(many("a * b + {} < c", 1000)), "4,000 parts"),
    "similarities": (
        lambda: text(many("EDIT(s, 'x{}') > 0.5", limits.MAX_SIMILARITIES + 1)),
        "200 similarities",
    ),
    "a pattern": (lambda: text(f"s LIKE '{'%a' * limits.MAX_PATTERN}'"), "1,000 characters"),
    "quantiles": (lambda: select("MEDIAN(a)", f"GROUP BY {WIDE}"), "5,000 bins"),
    "a quantile's grid": (lambda: select("QUANTILE(a, 0.5, 1)"), "131,072 cells"),
    "a chain of calls": (lambda: text("a" + " + ABS(b)" * 200_000 + " > 1"), "4,000 parts"),
    "minus signs": (lambda: text("- " * 3000 + "a < 1"), "16 operations"),
    "many groupings": (lambda: select("COUNT(*)", f"GROUP BY {many('a % 1{} = 0', 150)}"), BINS),
    "a huge constant": (lambda: text("a < 1e308 * 1e308"), "out of range"),
    "digits": (lambda: text("a < " + "9" * 10**6), "out of range"),
    "a name": (lambda: text("a" * 10**6 + " < 1"), "no column"),
}


@pytest.mark.parametrize(("make", "cause"), PAST_A_LIMIT.values(), ids=PAST_A_LIMIT)
def test_it_is_refused_within_a_second(capped, make, cause):
    def usages():
        return [usage(process.pid) for process in capped.processes.values()]

    with capped.client() as client:
        query, history = make(), client.history("t")
        before = sum(each.seconds for each in usages())
        with pytest.raises(InvalidInput, match=cause):
            client.ask(query)
        # Processor time, which does not depend on what else the machine is doing.
        taken = sum(each.seconds for each in usages()) - before
        print(f"{taken:.2f} s, peak {max(each.peak for each in usages()) >> 20} MiB")
        assert taken < 1
        assert client.history("t") == history


def test_a_long_request_id_is_refused(capped):
    with capped.client() as client, pytest.raises(InvalidInput, match="128 printable"):
        client.ask(text("TRUE"), request_id="x" * (limits.MAX_NAME + 1))


def impatient(cluster, name, dataset):
    return apexdp.connect(cluster.address(), token=cluster.analyst(name, dataset, 9), retry_for=0)


def test_the_largest_requests_all_at_once_stay_under_the_cap(own_cluster):
    cluster = own_cluster
    # Empty bins take two bytes to send, and fifty to hold. Messages that are joined merge.
    piece = analyzer_pb2.AskRequest(query={"bins": [{}] * 1000}).SerializeToString()
    request = piece * (limits.MAX_REQUEST // len(piece))
    metadata = [("authorization", f"Bearer {cluster.analyst('ann', publish(cluster), 1)}")]
    with grpc.insecure_channel(cluster.address(), [("grpc.enable_http_proxy", 0)]) as channel:
        calls = [
            channel.unary_unary(f"/apexdp.v1.AnalyzerService/{method}").future(
                request, metadata=metadata, timeout=120
            )
            for method in ("Ask", "Ask", "Quote") * 8
        ]
        codes = {call.code().name for call in calls}
    assert codes - {"RESOURCE_EXHAUSTED"} == {"INVALID_ARGUMENT"}
    assert usage(cluster.processes["analyzer"].pid).peak < 0.8 * CAP


def test_a_service_with_no_room_for_a_thread_exits_and_does_not_hang(tmp_path, request):
    cluster = Cluster(tmp_path)
    request.addfinalizer(cluster.stop)
    cluster.start("translator")
    translator = cluster.processes["translator"]
    status = Path(f"/proc/{translator.pid}/status").read_text()
    room = 1024 * int(status.partition("VmData:")[2].split()[0]) + 2**21
    resource.prlimit(translator.pid, resource.RLIMIT_DATA, (room, room))
    assert apex("health", "--server", cluster.address("translator")).returncode == 1
    assert translator.wait(60) == 1


def test_the_rate_limit_holds_one_analyst_back_and_charges_nothing(capped):
    name, admitted = publish(capped), 0
    with impatient(capped, "ann", name) as ann, impatient(capped, "bob", name) as bob:
        start = time.monotonic()
        for admitted in range(5000):  # noqa: B007
            try:
                ann.budget(name)
            except RateLimited as error:
                refusal = str(error)
                break
        assert 10 * RATE <= admitted <= RATE * (10 + time.monotonic() - start)
        assert f"{RATE} calls a second" in refusal
        assert bob.ask(count(name)).bins
    # A new token has the same analyst's limit, and the ordinary client waits and retries.
    with capped.client(capped.analyst("ann", name, 9)) as ann:
        answers = [ann.ask(count(name)) for _ in range(5)]
        assert len(ann.history(name)) == len(answers)


def test_an_analyst_with_every_call_stuck_in_quotes_delays_no_other(capped):
    name, extra = publish(capped), 6
    with impatient(capped, "cy", name) as cy, impatient(capped, "di", name) as di:
        known = count(name)
        di.quote(known)
        with ThreadPoolExecutor(limits.MAX_CALLS + extra) as pool, capped.paused("translator"):
            quotes = [pool.submit(cy.quote, count(name)) for _ in range(limits.MAX_CALLS + extra)]
            eventually(lambda: sum(each.done() for each in quotes) >= extra)
            assert di.ask(known).bins
            assert sum(each.done() for each in quotes) == extra
    errors = [type(each.exception()) for each in quotes if each.exception()]
    assert errors == [RateLimited] * extra


def test_heavy_quotes_queue_behind_each_other_and_not_in_front_of_others(cluster):
    name, finished, started = publish(cluster), [], threading.Barrier(7)

    def heavy(number):
        started.wait()
        ann.quote(bin_query(f"HISTOGRAM(age, 0, {15_000 + number}, 1)", "ERROR 10", name))
        finished.append("heavy")

    with impatient(cluster, f"ann-{name}", name) as ann, ThreadPoolExecutor(6) as pool:
        with impatient(cluster, f"bob-{name}", name) as bob:
            bob.ask(count(name))
            quotes = [pool.submit(heavy, number) for number in range(6)]
            started.wait()
            eventually(lambda: finished)
            bob.ask(count(name))
            finished.append("light")
        for each in quotes:
            each.result()
    assert finished.index("light") < 6


def test_a_call_to_a_silent_server_ends_at_its_deadline(capped):
    with (
        apexdp.connect(capped.address(), token=capped.token(), timeout=0.3, retry_for=0) as client,
        capped.paused("analyzer"),
        pytest.raises(Unavailable, match="No reply came in time"),
    ):
        client.budget("t")
