"""docker-compose.yml without a container engine: its services run here, on loopback."""

import json
import re
import shutil
import subprocess
from contextlib import ExitStack

import pytest
import yaml

import apexdp
from apexdp._services.server import Listener
from tests.harness import APEX, ROOT, environment, free_port, write_dataset
from tests.integration.ages import COLUMNS, ROWS, count
from tests.integration.pages import examples, shell

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]


@pytest.fixture
def project(tmp_path):
    """The compose file, beside secrets that were made as the manual says."""
    shutil.copy(ROOT / "docker-compose.yml", tmp_path)
    shell(examples("deployment.md", "Compose")[0], tmp_path)
    return tmp_path


class Container:
    """A folder stands for its file system, with nothing in it but its mounts and secrets."""

    def __init__(self, project, name, ports):
        self.service, self.root, self.ports = SERVICES[name], project / "roots" / name, ports
        for mount in self.service.get("volumes", ()):
            source, target = mount.split(":")[:2]
            if source in COMPOSE["volumes"]:
                (project / source).mkdir(exist_ok=True)
            self._link(target, project / source)
        for secret in self.service["secrets"]:
            self._link(f"/run/secrets/{secret}", project / COMPOSE["secrets"][secret]["file"])
        settings = self.service["environment"]
        self.variables = {key: self._here(each) for key, each in settings.items()}

    def _link(self, target, source):
        link = self.root / target.lstrip("/")
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(source.resolve(strict=True))

    def _here(self, word):
        if word.startswith("/"):
            return f"{self.root}{word}"
        host, _, port = word.rpartition(":")
        if host:
            listener = self.service if host == "127.0.0.1" else SERVICES[host]
            assert listener["environment"]["APEX_PORT"] == port
            assert set(listener["networks"]) & set(self.service["networks"])
            return f"127.0.0.1:{self.ports[port]}"
        return "127.0.0.1" if word == "0.0.0.0" else str(self.ports.get(word, word))

    def run(self, command):
        program, *arguments = command
        assert program == "apex"
        return subprocess.Popen(
            [*APEX, *map(self._here, arguments)],
            env=environment(**self.variables),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def healthy(self):
        kind, *command = self.service["healthcheck"]["test"]
        assert kind == "CMD"
        check = self.run(command)
        check.communicate(timeout=60)
        return check.returncode == 0


def test_docker_compose_accepts_the_file(project):
    if not shutil.which("docker-compose"):
        pytest.skip("docker-compose is not installed")
    resolved = yaml.safe_load(shell("docker-compose config", project))
    assert resolved["services"].keys() == {"translator", "data", "analyzer"}


def test_each_service_builds_an_image_that_no_other_writes():
    assert all(each["build"] == "." for each in SERVICES.values())  # or it would be pulled
    tags = [each.get("image", name) for name, each in SERVICES.items()]
    assert len(set(tags)) == len(tags)


def test_only_the_analyzer_is_reachable_and_only_the_data_service_has_the_rows():
    def having(key, wanted):
        return {name for name, each in SERVICES.items() if any(map(wanted, each.get(key, ())))}

    assert having("ports", bool) == {"analyzer"}
    assert having("networks", lambda n: not COMPOSE["networks"][n].get("internal")) == {"analyzer"}
    assert not set(SERVICES["data"]["networks"]) & set(SERVICES["translator"]["networks"])
    assert having("volumes", lambda mount: not mount.startswith("ledger:")) == {"data"}
    assert having("secrets", lambda name: name in ("owner_token", "tls_key")) == {"analyzer"}
    assert having("secrets", lambda name: name == "data_token") == {"analyzer", "data"}
    (user,) = re.findall(r"(?m)^USER (.*)", (ROOT / "Dockerfile").read_text())
    assert {each["user"] for each in SERVICES.values()} == {user} == {"10001:10001"}


@pytest.mark.parametrize("service", SERVICES.values(), ids=SERVICES)
def test_a_service_may_write_its_home_and_listen_beyond_loopback(service):
    settings = service["environment"]
    volumes = [mount.split(":")[1] for mount in service.get("volumes", ()) if mount[0] != "."]
    assert settings["APEX_HOME"].startswith((*volumes, *service["tmpfs"]))
    # A Listener only checks its settings: nothing is bound.
    address = f"{settings['APEX_HOST']}:{settings['APEX_PORT']}"
    Listener(address, allow_plaintext=settings["APEX_ALLOW_PLAINTEXT"] == "1")


def test_the_services_start_from_the_file_and_answer_over_tls(project):
    ports = {each["environment"]["APEX_PORT"]: free_port() for each in SERVICES.values()}
    containers = {name: Container(project, name, ports) for name in SERVICES}
    (published,) = SERVICES["analyzer"]["ports"]
    port = ports[published.rpartition(":")[2]]
    described = write_dataset(project / "data", COLUMNS, ROWS, name="visits").read_text()
    inside = f"{containers['data'].root}/data/visits.csv"
    (project / "visits.toml").write_text(described.replace("visits.csv", inside))

    assert not any(each.healthy() for each in containers.values())
    with ExitStack() as stack:
        running = {}
        for name, each in containers.items():
            running[name] = stack.enter_context(each.run(each.service["command"]))
            stack.callback(running[name].terminate)
        for name, process in running.items():
            assert process.stdout.readline().startswith("listening on"), process.stderr.read()
            assert containers[name].healthy()
        shell(examples("deployment.md", "Compose")[1], project, port)
        token, ca = (project / "ann.token").read_text(), project / "secrets/tls_cert"
        with apexdp.connect(f"localhost:{port}", token=token, ca=ca) as ann:
            assert ann.ask(count("visits")).budget.total == 0.5
        for process in running.values():
            process.terminate()
            assert json.loads(process.communicate()[1].splitlines()[-1])["event"] == "stopped"
            assert process.returncode == 0
    assert (project / "ledger/ledger.db").exists()
    assert list((project / "tables").rglob("*.duckdb"))
    assert not list(project.glob("[lt]*/**/*_token"))
