"""The home: the folder that holds an owner's ledger, tables, tokens and logs."""

import fcntl
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

from apexdp._common.files import open_private, private_folder, read_token, try_lock


@dataclass(frozen=True)
class Home:
    """The paths in a home, and the lock files through which commands find its analyzer."""

    path: Path

    @classmethod
    def at(cls, path: Path | None) -> Self:
        """The home at `path`, or else in the user's data folder. It is created if it is missing."""
        if path is None:
            from platformdirs import user_data_path

            path = user_data_path("apexdp", appauthor=False)
        return cls(private_folder(path.expanduser().absolute()))

    @property
    def ledger(self) -> Path:
        """The path of the analyzer's ledger, the record of all charges."""
        return self.path / "ledger.db"

    @property
    def tables(self) -> Path:
        """The folder in which the data service keeps loaded tables."""
        return self.path / "tables"

    @property
    def allowed_folders(self) -> Path:
        """The file that lists the folders from which the data service may read sources."""
        return self.path / "allowed_folders"

    def owner_token(self) -> str:
        """The owner's token, from the home or else from the folder that APEX_SECRETS names.

        An analyzer that was given its tokens through APEX_SECRETS keeps none in the home.
        """
        own, secrets = self.path / "owner_token", os.environ.get("APEX_SECRETS")
        return read_token(Path(secrets, own.name) if secrets and not own.exists() else own)

    def log(self, service: str) -> Path:
        """The path of a service's log file."""
        return self.path / "logs" / f"{service}.log"

    def allow(self, folder: Path) -> None:
        """Let the data service read sources in a folder.

        This needs no further check, because whoever can write to the home runs the services.
        """
        line = json.dumps(str(folder)) + "\n"
        with open_private(self.allowed_folders) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            if line not in file.readlines():
                file.write(line)

    def launch_lock(self) -> IO[str]:
        """Open the file that is locked while the home's services run. This does not lock it."""
        return open_private(self.path / "launch.lock")

    def announce(self, address: str) -> IO[str]:
        """Tell other commands where the analyzer is, for as long as the returned file is open."""
        return _post(self.path / "address", address)

    def supervise(self, address: str) -> IO[str]:
        """Mark this process as the parent of the analyzer at `address`, until the file is closed.

        Children do not inherit the returned file, so it closes at once if this process is killed.
        """
        return _post(self.path / "supervised", address)

    def abandoned(self) -> str | None:
        """The address of an analyzer that has lost its parent, and so is stopping or gone."""
        address, held = _read(self.path / "supervised")
        return None if held else address

    def announced(self) -> str | None:
        """The address of the analyzer that serves this home, unless it is stopping."""
        abandoned = self.abandoned()  # read this first, because the next parent overwrites it
        address, held = _read(self.path / "address")
        return address if held and address != abandoned else None


def _post(path: Path, address: str) -> IO[str]:
    """Write an address to a file, and lock it until the returned file is closed."""
    file = open_private(path)
    file.truncate()  # before locking, or a reader could take the old address for a live one
    fcntl.flock(file, fcntl.LOCK_EX)
    print(address, file=file, flush=True)
    return file


def _read(path: Path) -> tuple[str | None, bool]:
    """The address that was posted in a file, and whether its writer still holds the lock."""
    with open_private(path) as file:
        held = not try_lock(file, shared=True)
        return file.read().strip() or None, held
