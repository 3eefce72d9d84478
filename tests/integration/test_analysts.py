import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from apexdp import InvalidInput, InvalidQuery, QueryDenied, Unauthenticated
from tests.harness import apex
from tests.integration.ages import count, publish


@pytest.fixture
def hire(cluster):
    """A client for a new analyst, whose name is the one given and then the dataset's."""
    clients = []

    def hired(name, dataset, epsilon):
        clients.append(cluster.client(cluster.analyst(f"{name}-{dataset}", dataset, epsilon)))
        return clients[-1]

    yield hired
    for each in clients:
        each.close()


def answers_until_denied(client, dataset):
    for answered in range(100):
        try:
            client.ask(count(dataset))
        except QueryDenied:
            return answered
    raise AssertionError("It was never denied.")


def test_an_allowance_stops_one_analyst_and_not_the_next(cluster, client, hire):
    name = publish(cluster, epsilon=10)
    ann, bob = hire("ann", name, 0.25), hire("bob", name, 0.35)
    assert [answers_until_denied(each, name) for each in (ann, bob)] == [2, 3]
    assert (ann.budget(name).total, bob.budget(name).total) == (0.25, 0.35)
    assert client.budget(name).spent == pytest.approx(2.5 * ann.budget(name).spent)


def test_analysts_together_get_no_more_than_the_budget(cluster, client, hire):
    name = publish(cluster, epsilon=1.05)
    analysts = [hire(f"a{number}", name, 1) for number in range(4)]
    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(lambda each: answers_until_denied(each, name), analysts * 2)) == 10
    left = client.budget(name).remaining
    assert all(each.budget(name).remaining <= left < 0.1 for each in analysts)


def test_one_analysts_clients_at_once_stay_in_the_allowance(cluster, hire):
    name = publish(cluster)
    ann = hire("ann", name, 0.55)
    with ThreadPoolExecutor(10) as pool:
        assert sum(pool.map(lambda _: answers_until_denied(ann, name), range(10))) == 5


def test_anothers_dataset_looks_like_one_that_does_not_exist(cluster, hire):
    mine = publish(cluster)
    ann = hire("ann", mine, 1)
    name = f"{mine}x"

    def refusal(call):
        with pytest.raises(InvalidQuery) as raised:
            call(name)
        return str(raised.value)

    def refusals():
        calls = [ann.describe, ann.budget, ann.history]
        calls += [lambda name: ann.quote(count(name)), lambda name: ann.ask(count(name))]
        return list(map(refusal, calls))

    before = refusals()
    hire("bob", publish(cluster, name=name), 1)
    assert refusals() == before
    assert [dataset.name for dataset in ann.datasets()] == [mine]


def test_history_and_request_ids_are_each_analysts_own(cluster, client, hire):
    name = publish(cluster)
    ann, bob = hire("ann", name, 1), hire("bob", name, 1)
    texts = [count(name) for _ in range(3)]
    for each, text in zip((ann, bob, client), texts, strict=True):
        assert not each.ask(text, request_id=f"same-{name}").replayed
    assert [entry.query for entry in ann.history(name)] == texts[:1]
    assert [entry.query for entry in bob.history(name)] == texts[1:2]
    assert [entry.analyst for entry in client.history(name)] == [f"ann-{name}", f"bob-{name}", None]


def test_no_reply_to_an_analyst_names_the_source(cluster, hire):
    name = publish(cluster)
    ann = hire("ann", name, 1)
    seen = repr([ann.ask(count(name)), ann.datasets(), ann.describe(name), ann.history(name)])
    assert name in seen
    assert ".csv" not in seen
    assert str(cluster.folder) not in seen


def test_no_file_holds_an_analysts_token(cluster):
    name = publish(cluster)
    token = cluster.analyst(f"ann-{name}", name, 1)
    with cluster.client(token) as ann:
        ann.ask(count(name))
    stored = b"".join(each.read_bytes() for each in cluster.home.path.rglob("*") if each.is_file())
    assert f"ann-{name}".encode() in stored
    assert token.removeprefix("apex_").encode() not in stored
    assert bytes.fromhex(token.removeprefix("apex_")) not in stored


def test_revoking_and_adding_again_forgets_nothing_and_revives_no_token(cluster, hire):
    name, other = publish(cluster), publish(cluster)
    old = hire("ann", name, 0.25)
    cluster.analyst(f"ann-{name}", other, 1)
    spent = old.ask(count(name)).budget.spent
    with cluster.owner() as owner:
        owner.revoke(f"ANN-{name}")
    new = hire("ann", name, 0.25)
    with pytest.raises(Unauthenticated):
        old.budget(name)
    assert new.budget(name).spent == spent
    assert [dataset.name for dataset in new.datasets()] == [name]
    with pytest.raises(InvalidInput, match="has been spent already"):
        hire("ann", name, 0.01)
    assert new.budget(name).total == 0.25


@pytest.mark.parametrize(
    ("who", "epsilon", "cause"),
    [
        ("Owner", "1", "cannot be an analyst's name"),
        ("", "1", "cannot be an analyst's name"),
        ("a\nb", "1", "cannot be an analyst's name"),
        ("a" * 129, "1", "cannot be an analyst's name"),
        ("refused", "0", "above 0"),
        ("refused", "-1", "is a number"),
        ("refused", "nan", "is a number"),
    ],
)
def test_a_bad_analyst_is_refused_and_not_stored(cluster, who, epsilon, cause):
    with pytest.raises(InvalidInput, match=cause):
        cluster.analyst(who, publish(cluster), epsilon)
    with cluster.owner() as owner:
        assert who not in [each["name"] for each in owner.allowances()]


def test_the_commands_from_adding_an_analyst_to_revoking_her(cluster):
    name = publish(cluster, epsilon=0.05)
    who = f"ann-{name}"
    added = cluster.apex("analyst", "add", who, "--dataset", name, "--budget", "0.5")
    (token,) = added.stdout.splitlines()
    remote = {"APEX_SERVER": cluster.address(), "APEX_TOKEN": token}
    text = count(name)
    assert apex("ask", text, **remote).returncode == 3
    raised = apex("budget", name, "--set", "1", **remote)
    assert (raised.returncode, raised.stderr) == (1, "error: Only the owner may do this.\n")
    assert apex("ledger", "export", **remote).stdout == ""
    assert json.loads(cluster.apex("budget", name, "--set", "1", "--json").stdout)["total"] == 1
    answer = json.loads(apex("ask", text, "--json", **remote).stdout)
    assert cluster.apex("budget", name, "--set", "0.05").returncode == 2

    assert cluster.apex("analyst", "revoke", who).returncode == 0
    assert "revoked" in apex("budget", name, **remote).stderr
    listed = json.loads(cluster.apex("analyst", "list", "--json").stdout)
    assert [(each["spent"], each["status"]) for each in listed if each["name"] == who] == [
        (answer["epsilon"], "revoked")
    ]
    record = json.loads(cluster.apex("ledger", "export").stdout)
    assert record["analysts"] == listed
    (dataset,) = [each for each in record["datasets"] if each["name"] == name]
    denied, settled = dataset["history"]
    assert (denied["state"], settled["analyst"], settled["query"]) == ("denied", who, text)
    assert settled["bins"] == answer["bins"]


def test_a_token_without_a_server_does_not_act_as_the_owner(cluster):
    run = cluster.apex("datasets", APEX_TOKEN="apex_0123456789abcdef")
    assert (run.returncode, run.stdout) == (2, "")
    assert "APEX_SERVER" in run.stderr


def test_a_list_of_analysts_longer_than_a_page_is_whole(cluster):
    name = publish(cluster)
    names = [f"{name}-{number:03}" for number in range(105)]
    with cluster.owner() as owner:
        for each in names:
            owner.add_analyst(each, name, "1")
        assert [each["name"] for each in owner.allowances() if each["dataset"] == name] == names
