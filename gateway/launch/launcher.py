"""Runs one service in this process. Nothing else in the gateway imports a service."""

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
    home: Home
    listener: Listener
    secrets: Path | None
    log: Path | None
    allow: tuple[Path, ...]
    translator: str
    data: str
    service_ca: Path | None
    rate: float
    sockets: Path | None  # set by a parent process, which this one must not outlive
    announce: bool

    def token(self, name: str) -> str:
        """Tokens in the home are made when first needed. An operator's own must exist."""
        path = (self.secrets or self.home.path) / f"{name}_token"
        if self.secrets is None:
            ensure_token(path)
        return read_token(path)


def run(service: str, settings: Settings) -> None:
    logs.start(service, settings.log)
    if settings.sockets:
        threading.Thread(target=_stop_with_parent, daemon=True).start()
    {"translator": _translator, "data": _data, "analyzer": _analyzer}[service](settings)


def _stop_with_parent() -> None:
    while os.read(sys.stdin.fileno(), 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


def _translator(settings: Settings) -> None:
    from translator_service.main import main

    main(settings.listener, settings.token("translator"))


def _data(settings: Settings) -> None:
    from data_service.main import main

    listed = None if settings.allow else settings.home.allowed_folders
    main(settings.listener, settings.token("data"), settings.home.tables, settings.allow, listed)


def _analyzer(settings: Settings) -> None:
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
    from analyzer_service.main import verify_copy

    return verify_copy(path)


def back_up_ledger(path: Path, target: Path) -> None:
    from analyzer_service.main import back_up

    back_up(path, target)


def draft(
    source: source_pb2.Source, progress: Callable[[str, float | None], None], has_header: bool
) -> tuple[str, list[str], list[str]]:
    from data_service.ingest import drafting

    return drafting.draft(source, progress, has_header)
