"""Files and folders that only their owner can read, syncing to disk, file locks and tokens."""

import errno
import fcntl
import os
import secrets
import tempfile
from pathlib import Path
from typing import IO

from apexdp._errors import InvalidInput


def private_folder(path: Path) -> Path:
    """Create a folder that only its owner can enter, unless it exists, and return its path."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InvalidInput(
            f"Cannot make the folder {path}: {error.strerror}. Choose another place."
        ) from None
    return path


def open_private(path: Path) -> IO[str]:
    """Open a file for reading and writing. If it is new, only its owner can access it."""
    return os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+", encoding="utf-8")


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to disk, so that it survives a power failure."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync_open(descriptor)
    finally:
        os.close(descriptor)


def sync_open(descriptor: int) -> None:
    """Flush an open file to disk. On macOS, fsync alone would leave it in the drive's cache."""
    if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        try:
            fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            # Some file systems, such as network shares, have no full sync. They get fsync.
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):
                raise
    os.fsync(descriptor)


def try_lock(file: IO[str], *, shared: bool = False) -> bool:
    """Try to lock a file without waiting, and return whether that worked.

    The lock lasts until the file is closed or the process ends.
    """
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def new_token() -> str:
    """A new access token, with 192 random bits."""
    return "apex_" + secrets.token_hex(24)


def ensure_token(path: Path) -> None:
    """Create a token file unless it exists. Processes that race end up with the same token."""
    if path.exists():
        return
    with tempfile.NamedTemporaryFile("w", dir=private_folder(path.parent)) as draft:
        draft.write(new_token() + "\n")
        draft.flush()
        sync_open(draft.fileno())
        try:
            os.link(draft.name, path)
        except FileExistsError:
            return


def read_token(path: Path) -> str:
    """The token in a file. It raises `InvalidInput` if that is unreadable, short or not ASCII."""
    try:
        token = path.read_text(encoding="ascii", errors="replace").strip()
    except OSError as error:
        raise InvalidInput(f"Cannot read the token file {path}: {error.strerror}.") from None
    if len(token) < 16 or not (token.isascii() and token.isprintable()):
        raise InvalidInput(f"{path} must hold one token of at least 16 ASCII characters.")
    return token
