"""The three services as real processes on loopback, for tests and benchmarks."""

import csv
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections import namedtuple
from contextlib import contextmanager
from pathlib import Path

from gateway.connection.owner_client import as_owner
from gateway.connection.session import Session
from gateway.dataset_files import reader
from gateway.launch.home import Home

ROOT = Path(__file__).resolve().parent.parent
SERVICES = ("translator", "data", "analyzer")
APEX = (sys.executable, "-m", "gateway")

# Under [budget]: every query draws new noise, and what is spent is the plain sum.
PLAIN = "reuse = false\nregions = false"
# At the top: for measuring the work itself, and for tests that ask thousands of queries.
UNPADDED = "pad_replies = false"

_names = (f"table{number}" for number in itertools.count())


def environment(**more):
    """This process's environment without its APEX_ settings, running this checkout's code.

    Bytecode is always cached, which saves the services about a sixth of their start.
    """
    dropped = ("APEX_", "PYTHONDONTWRITEBYTECODE")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    return kept | {"PYTHONPATH": str(ROOT)} | {name: str(value) for name, value in more.items()}


def apex(*arguments, input=None, **variables):
    """Run the command. Keywords are environment variables."""
    return subprocess.run(
        [*APEX, *map(str, arguments)],
        input=input,
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=300,
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(condition, seconds=60):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "It never happened."
        time.sleep(0.02)
    return value


Usage = namedtuple("Usage", ["seconds", "resident", "peak"])


def usage(pid):
    """A process's processor time so far, and its memory in bytes. Linux only."""
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    status = dict(
        line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines()
    )
    memory = (1024 * int(status[name].split()[0]) for name in ("VmRSS", "VmHWM"))
    return Usage((int(user) + int(system)) / os.sysconf("SC_CLK_TCK"), *memory)


def write_dataset(folder, columns, rows, *, name=None, epsilon=1e12, top="", budget="", more=""):
    """Write a CSV and its dataset file. `columns` maps names to the inside of a TOML table."""
    name = name or next(_names)
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["row_number", *columns])
        writer.writerows([number, *row] for number, row in enumerate(rows))
    described = "\n".join(f"'{column}' = {{ {spec} }}" for column, spec in columns.items())
    path = folder / f"{name}.toml"
    path.write_text(
        f'name = "{name}"\n{top}\n[source]\npath = "{name}.csv"\n'
        f"[budget]\nepsilon = {epsilon}\n{budget}\n{more}\n[columns]\n{described}\n",
        encoding="utf-8",
    )
    return path


class Cluster:
    """The three services as child processes, with a home of their own.

    `flags` and `variables` give a service further arguments and environment variables.
    """

    def __init__(self, folder, flags=None, variables=None):
        self.folder = Path(folder)
        self.home = Home.at(self.folder / "home")
        self.flags = flags or {}
        self.variables = variables or {}
        self.ports = dict.fromkeys(SERVICES, 0)
        self.processes = {}

    def __enter__(self):
        try:
            self.start("translator", "data")
            self.start("analyzer")
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_):
        self.stop()

    def spawn(self, service):
        """Start a service without waiting for it. It keeps its port across restarts."""
        command = [*APEX, "serve", service, "--home", self.home.path, "--port", self.ports[service]]
        command += ["--log", self.home.log(service), *self.flags.get(service, ())]
        if service == "analyzer":
            command += ["--translator", self.address("translator"), "--data", self.address("data")]
        with (self.folder / f"{service}.stderr").open("w") as errors:
            self.processes[service] = subprocess.Popen(
                list(map(str, command)),
                env=environment(**self.variables.get(service, {})),
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
            )

    def wait_for(self, service):
        line = self.processes[service].stdout.readline()
        if not line.startswith("listening on "):
            self.processes[service].wait()
            raise RuntimeError((self.folder / f"{service}.stderr").read_text())
        self.ports[service] = int(line.rpartition(":")[2])

    def start(self, *services):
        for service in services:
            self.spawn(service)
        for service in services:
            self.wait_for(service)

    def kill(self, service):
        self.processes[service].kill()
        self.processes.pop(service).communicate()

    def stop(self, *services):
        for service in services or reversed(SERVICES):
            if process := self.processes.pop(service, None):
                process.terminate()
                try:
                    process.communicate(timeout=60)
                finally:
                    process.kill()

    @contextmanager
    def paused(self, service):
        """Suspend a service: it keeps its connections, and answers nothing."""
        process = self.processes[service]
        process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            process.send_signal(signal.SIGCONT)

    def log(self, service):
        """The complete lines of a service's log so far."""
        return [json.loads(line) for line in self.home.log(service).read_text().split("\n")[:-1]]

    def events(self, event):
        """How often the analyzer has logged an event."""
        return sum(line["event"] == event for line in self.log("analyzer"))

    def address(self, service="analyzer"):
        return f"127.0.0.1:{self.ports[service]}"

    def token(self, name="owner"):
        return (self.home.path / f"{name}_token").read_text().strip()

    def client(self, token=None):
        return Session(self.address(), token or self.token()).client()

    @contextmanager
    def owner(self):
        with as_owner(Session(self.address(), self.token(), home=self.home)) as owner:
            yield owner

    def add(self, path):
        with self.owner() as owner:
            return owner.add(reader.read(Path(path)))

    def publish(self, columns, rows, **settings):
        """Publish a small table, as `write_dataset` describes it, and return its name."""
        path = write_dataset(self.folder / "files", columns, rows, **settings)
        self.add(path)
        return path.stem

    def analyst(self, name, dataset, epsilon):
        """Add an analyst, and return their new token."""
        with self.owner() as owner:
            return owner.add_analyst(name, dataset, str(epsilon))[0]

    def apex(self, *arguments, **more):
        """Run the command as this home's owner."""
        return apex(*arguments, APEX_HOME=self.home.path, **more)
