"""Finds the analyzer for a command: at --server, running in the home, or started on demand."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import apexdp
from apexdp import InvalidInput, Unauthenticated
from apexdp._common.channel import Link
from apexdp._common.query_text import spend_text
from gateway.launch.home import Home
from gateway.options import setting

_NO_TOKEN = (
    "The token is missing. Ask the owner for one, and set APEX_TOKEN to it. From a file, that is "
    "export APEX_TOKEN=$(cat FILE)."
)


@dataclass(frozen=True)
class Session:
    """The address of an analyzer, and the credentials to call it with."""

    address: str
    token: str | None
    ca: Path | None = None
    tls: bool | None = None
    home: Home | None = None  # set if the command acts as the owner on this machine
    spend: str | None = None  # what a query spends if it has neither ERROR nor SPEND

    def client(self) -> apexdp.Client:
        """A new analyst's client, which the caller must close."""
        return apexdp.connect(
            self.address, token=self.token, ca=self.ca, tls=self.tls, spend=self.spend
        )

    def link(self) -> Link:
        """A new gRPC channel for any other stub, which the caller must close."""
        name = f"the server at {self.address}"
        return Link(self.address, self.token, name, ca=self.ca, tls=self.tls)


def remote_session() -> Session | None:
    """The session that --server and its related options describe, or None without --server."""
    if not setting("server"):
        return None
    tls = False if setting("plaintext") else None
    return Session(address=setting("server"), token=setting("token"), ca=setting("ca"), tls=tls)


@contextmanager
def local_session(home: Home, *, announce: bool = False) -> Iterator[Session]:
    """An owner's session with the home's analyzer.

    If none is running, the services are started for the length of the block. Other commands can
    share them only with `announce`, and otherwise wait until they stop.
    """
    from gateway.launch.processes import Services, wait_for_home

    with home.launch_lock() as lock:
        if address := wait_for_home(home, lock):
            yield Session(address, home.owner_token(), home=home)
            return
        flags = ["--socket-only", *([] if announce else ["--unannounced"])]
        with Services(home, lock, {"analyzer": flags}) as services:
            yield Session(services.address, home.owner_token(), home=home)


@contextmanager
def open_session(*, announce: bool = False) -> Iterator[Session]:
    """The session for this command: remote if --server is given, and local otherwise."""
    given = os.environ.get("APEX_SPEND")
    spend = spend_text(given, "APEX_SPEND") if given else None
    if session := remote_session():
        try:
            yield replace(session, spend=spend)
        except Unauthenticated:
            if session.token and not os.path.isfile(session.token):  # noqa: PTH113 (Path's can raise)
                raise
            raise Unauthenticated(_NO_TOKEN) from None
        return
    if setting("token"):
        # A local session acts as the owner, so it would spend outside the token's allowance.
        raise InvalidInput("A token needs its server. Set APEX_SERVER or --server too.")
    with local_session(Home.at(setting("home")), announce=announce) as session:
        yield replace(session, spend=spend)


@contextmanager
def open_client() -> Iterator[apexdp.Client]:
    """An analyst's client for this command, which is closed at the end of the block."""
    with open_session() as session, session.client() as client:
        yield client
