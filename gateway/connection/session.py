"""How a command reaches an analyzer: a remote one, the home's, or one started for the purpose."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import apexdp
from apexdp import InvalidInput, Unauthenticated
from apexdp._common.channel import Link
from gateway.launch.home import Home
from gateway.options import setting

_NO_TOKEN = (
    "The token is missing. Ask the owner for one, and set APEX_TOKEN to it. From a file, that is "
    "export APEX_TOKEN=$(cat FILE)."
)


@dataclass(frozen=True)
class Session:
    address: str
    token: str | None
    ca: Path | None = None
    tls: bool | None = None
    home: Home | None = None  # set if the command acts as the owner on this machine

    def client(self) -> apexdp.Client:
        return apexdp.connect(self.address, token=self.token, ca=self.ca, tls=self.tls)

    def link(self) -> Link:
        name = f"the server at {self.address}"
        return Link(self.address, self.token, name, ca=self.ca, tls=self.tls)


def remote() -> Session | None:
    if not setting("server"):
        return None
    tls = False if setting("plaintext") else None
    return Session(address=setting("server"), token=setting("token"), ca=setting("ca"), tls=tls)


@contextmanager
def local(home: Home, *, announce: bool = False) -> Iterator[Session]:
    """Services that this starts are offered to other commands only with `announce`."""
    from gateway.launch.processes import Services, wait_for_home

    with home.launch_lock() as lock:
        if address := wait_for_home(home, lock):
            yield Session(address, home.owner_token(), home=home)
            return
        flags = ["--socket-only", *([] if announce else ["--unannounced"])]
        with Services(home, lock, {"analyzer": flags}) as services:
            yield Session(services.address, home.owner_token(), home=home)


@contextmanager
def opened(*, announce: bool = False) -> Iterator[Session]:
    if session := remote():
        try:
            yield session
        except Unauthenticated:
            if session.token and not os.path.isfile(session.token):  # noqa: PTH113 (Path's can raise)
                raise
            raise Unauthenticated(_NO_TOKEN) from None
        return
    if setting("token"):
        # Going on as the owner would spend outside the token's allowance.
        raise InvalidInput("A token needs its server. Set APEX_SERVER or --server too.")
    with local(Home.at(setting("home")), announce=announce) as session:
        yield session


@contextmanager
def connected() -> Iterator[apexdp.Client]:
    with opened() as session, session.client() as client:
        yield client
