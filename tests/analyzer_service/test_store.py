"""The ledger's file: errors that are not damage, and writes that reach the disk."""

import errno
import fcntl
import os
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from analyzer_service.ledger.recovery import backups
from analyzer_service.ledger.storage import store
from apexdp._common import files
from apexdp._errors import LedgerFault
from tests.harness import environment

# Root may do anything, so it becomes another user, after it has imported what it needs.
WRITE_AS_A_USER = """
import os, pathlib
from analyzer_service.ledger.storage.store import Store
from apexdp import ApexError
if os.geteuid() == 0:
    os.seteuid(65534)
try:
    with Store(pathlib.Path("ledger.db").absolute()).writing() as db:
        db.execute("UPDATE ledger SET restored = 1")
except ApexError as error:
    print(error)
"""


@pytest.fixture
def path(tmp_path):
    store.create(tmp_path / "ledger.db")
    return tmp_path / "ledger.db"


@pytest.mark.parametrize("use", [store.Store, backups.verify_copy])
def test_a_locked_ledger_is_called_locked(path, monkeypatch, use):
    monkeypatch.setattr(store, "_OPEN_SECONDS", 0.05, raising=False)
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(LedgerFault, match="locked by another program") as refusal:
            use(path)
    assert "restore" not in str(refusal.value)


@pytest.mark.parametrize(
    ("file", "folder", "cause"),
    [(0o000, 0o777, "permissions"), (0o444, 0o777, "read-only"), (0o666, 0o555, "its folder")],
)
def test_wrong_permissions_are_named(file, folder, cause):
    with tempfile.TemporaryDirectory() as scratch:  # other users cannot reach pytest's folders
        store.create(path := Path(scratch, "ledger.db"))
        path.chmod(file)
        path.parent.chmod(folder)
        command = [sys.executable, "-c", WRITE_AS_A_USER]
        run = subprocess.run(
            command, cwd=scratch, env=environment(), capture_output=True, text=True
        )
    assert cause in run.stdout, run.stderr
    assert "restore" not in run.stdout


def test_a_full_disk_is_named(path):
    def fill(ledger):
        with ledger.writing() as db:
            db.execute("PRAGMA max_page_count = 1")  # no more pages than it has
            db.execute("INSERT INTO analysts VALUES ('ann', zeroblob(99999))")

    with closing(store.Store(path)) as ledger, pytest.raises(LedgerFault, match="free some space"):
        fill(ledger)


def test_sqlite_is_told_to_flush_the_drive(path):
    with closing(store.connect(path)) as db:
        assert db.execute("PRAGMA fullfsync").fetchone() == (1,)


@pytest.mark.parametrize(
    ("failure", "expected"),
    [(None, ["full"]), (errno.ENOTSUP, ["full", "plain"]), (errno.EIO, ["full", "raised"])],
)
def test_files_are_flushed_from_the_drive_where_the_system_can(
    path, monkeypatch, failure, expected
):
    """As on macOS, whose file systems may support the call, lack it, or fail."""
    calls = []

    def control(descriptor, command):
        calls.append({51: "full"}[command])
        if failure:
            raise OSError(failure, os.strerror(failure))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("plain"))
    try:
        files.sync(path)
    except OSError:
        calls.append("raised")
    assert calls == expected
