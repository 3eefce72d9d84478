"""Runs the three services as child processes, on Unix sockets that only this user can reach."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from apexdp import ApexError
from apexdp._common.addresses import unix_address
from apexdp._common.files import try_lock
from gateway.launch.home import Home
from gateway.presentation.output import say

_SERVICES = ("analyzer", "data", "translator")  # in the order that they stop
_LISTENING = "listening on "
_STOP_SECONDS = 30


@contextmanager
def socket_folder() -> Iterator[Path]:
    """A private temporary folder for Unix sockets, which is removed at the end of the block."""
    # A socket's whole path must fit in about 100 bytes. gRPC splits it at a comma, even if escaped.
    usual = os.fsencode(tempfile.gettempdir())
    parent = None if len(usual) < 60 and b"," not in usual else "/tmp"
    with tempfile.TemporaryDirectory(prefix="apex-", dir=parent) as folder:
        yield Path(folder)


def command_socket(folder: Path) -> Path:
    """Where the analyzer listens for commands on this machine."""
    return folder / "commands"


def wait_for_home(home: Home, lock: IO[str]) -> str | None:
    """Wait until the home has an analyzer to use, or is free for the caller to start one.

    It returns the analyzer's address in the first case. In the second it takes the launch lock, and
    returns None.
    """
    waited = 0
    while (address := home.announced()) is None and not try_lock(lock):
        time.sleep(0.05)
        waited += 1
        if waited == 20 and home.abandoned():
            say("Waiting for the services of the last run to stop.")
        elif waited == 100 and not home.abandoned():
            say("Waiting for another apex command. With `apex serve` running, none has to wait.")
    return address


class Services:
    """The three child processes, as a context manager that starts and stops them.

    `lock` is the home's launch lock, already taken. `flags` has each service's extra arguments.
    """

    def __init__(self, home: Home, lock: IO[str], flags: Mapping[str, Sequence[str]]) -> None:
        self._home = home
        self._lock = lock
        self._flags = flags
        self._running: dict[str, subprocess.Popen[str]] = {}
        self._exit = ExitStack()
        self._sockets = self._exit.enter_context(socket_folder())
        self.address = ""  # the analyzer's address, once it has started

    def __enter__(self) -> "Services":
        with self._exit:
            self._exit.callback(self._stop)
            # The `supervise` mark is removed before `_stop` runs, so that no command connects to
            # services that are stopping.
            address = unix_address(command_socket(self._sockets))
            self._exit.enter_context(self._home.supervise(address))
            for service in _SERVICES:
                self._start(service)
            for service in reversed(_SERVICES):
                self.address = self._ready(service)
            self._exit = self._exit.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def restart_dead(self) -> None:
        """Start again any service that has died."""
        for service in reversed(_SERVICES):
            if self._running[service].poll() is not None:
                say(f"The {service} service stopped. Starting it again.")
                _close_pipes(self._running[service])
                self._start(service)
                try:
                    self._ready(service)
                except ApexError:
                    # Try again later if a signal killed it, but not if it exited by itself.
                    if self._running[service].wait() >= 0:
                        raise

    def _start(self, service: str) -> None:
        command = [sys.executable, "-P", "-m", "gateway", "serve", service]
        command += ["--home", str(self._home.path), "--log", str(self._home.log(service))]
        command += ["--sockets", str(self._sockets), *self._flags.get(service, ())]
        if service == "analyzer" and ":" in self.address and not self.address.startswith("unix:"):
            command += ["--port", self.address.rpartition(":")[2]]
        # Each child inherits the launch lock, and stops when its input closes. So even if this
        # process is killed, no second set of services starts until the first has stopped.
        self._running[service] = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            pass_fds=[self._lock.fileno()],
            start_new_session=True,
        )

    def _ready(self, service: str) -> str:
        """Wait until a service is listening, and return its address."""
        output = self._running[service].stdout
        line = output.readline() if output else ""
        if not line.startswith(_LISTENING):
            raise ApexError(f"The {service} service did not start.")
        return line.removeprefix(_LISTENING).strip()

    def _stop(self) -> None:
        """Stop the services. The analyzer goes first, as its running queries need the others."""
        children = list(self._running.values())
        for batch in (children[:1], children[1:]):
            for child in batch:
                child.terminate()
            for child in batch:
                try:
                    child.wait(_STOP_SECONDS)
                except subprocess.TimeoutExpired:
                    child.kill()
                    child.wait()
                _close_pipes(child)


def _close_pipes(child: "subprocess.Popen[str]") -> None:
    for pipe in filter(None, (child.stdin, child.stdout)):
        pipe.close()
