"""Runs one service in this process, or a function of one that needs no server.

Nothing else in the gateway imports a service. The imports are inside the functions, so that each
process loads only the service that it runs.
"""

import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

from apexdp._common.addresses import unix_address
from apexdp._common.files import ensure_token, read_token
from apexdp._services import logs
from apexdp._services.server import Listener
from apexdp.v1 import source_pb2
from gateway.launch.home import Home
from gateway.launch.processes import command_socket, socket_folder


@dataclass(frozen=True)
class Settings:
    """The options of `apex serve`, for one service."""

    home: Home
    listener: Listener
    secrets: Path | None  # the folder of token files, if it is not the home
    log: Path | None
    allow: tuple[Path, ...]  # the folders from which the data service may read sources
    translator: str  # the addresses at which the analyzer calls the other two services
    data: str
    service_ca: Path | None  # the certificate that it trusts for them
    rate: float  # the most calls a second for each analyst
    sockets: Path | None  # a parent process's folder of sockets. If set, stop when the parent does
    announce: bool  # whether the analyzer tells other commands its address

    def token(self, name: str) -> str:
        """The token of "owner", "translator" or "data".

        A token in the home is created when first needed. One under --secrets must exist already.
        """
        path = (self.secrets or self.home.path) / f"{name}_token"
        if self.secrets is None:
            ensure_token(path)
        return read_token(path)


def run(service: str, settings: Settings) -> None:
    """Run "analyzer", "translator" or "data" until it is told to stop."""
    logs.start(service, settings.log)
    if settings.sockets:
        threading.Thread(target=_stop_with_parent, daemon=True).start()
    {"translator": _translator, "data": _data, "analyzer": _analyzer}[service](settings)


def _stop_with_parent() -> None:
    """Stop this process when its standard input closes, which means that its parent has ended."""
    while os.read(sys.stdin.fileno(), 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


def _translator(settings: Settings) -> None:
    from translator_service.main import main

    main(settings.listener, settings.token("translator"))


def _data(settings: Settings) -> None:
    from data_service.main import main

    listed = None if settings.allow else settings.home.allowed_folders
    main(
        settings.listener,
        token=settings.token("data"),
        folder=settings.home.tables,
        allow=settings.allow,
        allow_list=listed,
    )


def _analyzer(settings: Settings) -> None:
    # sqlite_utils loads pandas if it can, only to name a column type that the ledger does not use.
    # That would be a quarter of the analyzer's time to start.
    sys.modules.setdefault("pandas", None)  # type: ignore[arg-type]
    from analyzer_service.main import Peer, main

    tls = False if settings.listener.allow_plaintext else None
    translator, data = (
        Peer(address, token=settings.token(name), ca=settings.service_ca, tls=tls)
        for name, address in (("translator", settings.translator), ("data", settings.data))
    )
    with ExitStack() as stack:
        socket = command_socket(settings.sockets or stack.enter_context(socket_folder()))

        def announce() -> None:
            if settings.announce:
                stack.enter_context(closing(settings.home.announce(unix_address(socket))))

        listener = replace(settings.listener, socket=socket, ready=announce)
        owner = settings.token("owner")
        main(
            listener,
            owner_token=owner,
            path=settings.home.ledger,
            translator=translator,
            data=data,
            rate=settings.rate,
        )


def verify_ledger(path: Path) -> int:
    """Check a ledger's file and its balances, and return how many requests it holds."""
    from analyzer_service.main import verify_copy

    return verify_copy(path)


def back_up_ledger(path: Path, target: Path) -> None:
    """Write a verified backup of the ledger at `path` to the new file `target`."""
    from analyzer_service.main import back_up

    back_up(path, target)


def draft(
    source: source_pb2.Source, progress: Callable[[str, float | None], None], has_header: bool
) -> tuple[str, list[str], list[str]]:
    """The text of a draft dataset file for a source, with warnings and notes for the owner."""
    from data_service.ingest import drafting

    return drafting.draft(source, progress, has_header)
