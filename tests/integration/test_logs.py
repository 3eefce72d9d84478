import pytest

from apexdp import Unauthenticated
from tests.harness import SERVICES, eventually
from tests.integration.ages import count, publish


def test_a_request_id_runs_through_all_three_logs_and_no_token_or_query_does(cluster):
    name = publish(cluster)
    token, text = cluster.analyst(f"ann-{name}", name, 1), count(name)
    request_id = f'{name}", "event": "é'

    def lines():
        logged = (line for service in SERVICES for line in cluster.log(service))
        return [line for line in logged if line.get("request_id") == request_id]

    with cluster.client(token) as ann:
        ann.ask(text, request_id=request_id)
    eventually(lambda: lines()[-1].get("method") == "Ask")
    assert {(line["service"], line.get("method", line["event"])) for line in lines()} >= {
        ("translator", "Translate"),
        ("data", "RunPlan"),
        ("analyzer", "reserved"),
        ("analyzer", "settled"),
    }
    assert (lines()[-1]["caller"], lines()[-1]["outcome"]) == (f"ann-{name}", "OK")
    everything = "".join(cluster.home.log(service).read_text() for service in SERVICES)
    assert "apex_" not in everything
    assert text not in everything


def test_calls_without_a_token_cannot_rotate_the_log_away(cluster):
    before = len(cluster.log("analyzer"))
    with cluster.client("apex_wrong") as stranger:
        for _ in range(300):
            with pytest.raises(Unauthenticated):
                stranger.datasets()
    assert len(cluster.log("analyzer")) - before <= 25
