"""SQLite files in a folder that the data service may not write to."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from tests.harness import environment

# Root obeys permissions only without this capability.
UNPRIVILEGED = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)
LOAD = """
import json, os, sys
from apexdp import InvalidInput
from tests.data_service.ingest.visits import loaded

assert not os.access(os.path.dirname(sys.argv[1]), os.W_OK)
try:
    print(json.dumps([x for (x,) in loaded(sys.argv[1], {"x": 'type = "integer"'}).rows]))
except InvalidInput as error:
    print(json.dumps(str(error)))
"""
READ_WITH_A_PAUSE = """
import pathlib, sys
from data_service.ingest.formats.sqlite_file import grids

rows = grids(pathlib.Path(sys.argv[1]), "t")[0].rows(0, 1, lambda done: None)
print(next(rows), flush=True)
input()
list(rows)
"""


@pytest.fixture
def writer(tmp_path):
    """A WAL-mode database with the rows 1 and 2 in its main file, and 3 only in its -wal file."""
    with closing(sqlite3.connect(tmp_path / "a #1?.db", isolation_level=None)) as database:
        database.executescript(
            "PRAGMA journal_mode = WAL; CREATE TABLE t (x); INSERT INTO t VALUES (1), (2);"
            "PRAGMA wal_checkpoint(TRUNCATE); INSERT INTO t VALUES (3)"
        )
        yield database


def read_only_copy(folder, *suffixes, mode=0o444):
    copies = folder / "copies"
    copies.mkdir()
    for suffix in ("", *suffixes):
        name = f"a #1?.db{suffix}"
        shutil.copy(folder / name, copies / name).chmod(mode)
    copies.chmod(0o555)
    return copies / "a #1?.db"


def started(script, path):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [*UNPRIVILEGED, sys.executable, "-c", script, path]
    return subprocess.Popen(command, env=environment(), text=True, **pipes)


def load(path):
    """The rows, or the refusal."""
    printed, errors = started(LOAD, path).communicate(timeout=120)
    assert errors == ""
    return json.loads(printed)


@pytest.mark.parametrize(
    ("suffixes", "mode", "rows"),
    [
        ((), 0o444, [1, 2]),
        (("-wal",), 0o444, [1, 2, 3]),
        (("-wal",), 0o644, [1, 2, 3]),
        (("-wal", "-shm"), 0o444, [1, 2, 3]),
    ],
)
def test_every_committed_row_is_read_and_nothing_is_written(writer, tmp_path, suffixes, mode, rows):
    writer.executescript("PRAGMA cache_size = 1; BEGIN; INSERT INTO t VALUES (zeroblob(1000000))")
    path = read_only_copy(tmp_path, *suffixes, mode=mode)
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    assert load(path) == rows
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before


def test_an_empty_wal_file_adds_nothing(writer, tmp_path):
    writer.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    assert load(read_only_copy(tmp_path, "-wal")) == [1, 2, 3]


def test_a_wal_file_that_cannot_be_read_is_not_ignored(writer, tmp_path):
    path = read_only_copy(tmp_path, "-wal")
    path.with_suffix(".db-wal").chmod(0)
    assert "Its newest rows are in a #1?.db-wal" in load(path)


def test_a_file_that_changes_during_the_reading_is_refused(writer, tmp_path):
    path = read_only_copy(tmp_path, mode=0o644)
    with started(READ_WITH_A_PAUSE, path) as reader:
        assert reader.stdout.readline() == "(1, (1,))\n"
        path.parent.chmod(0o755)
        with closing(sqlite3.connect(path)) as other, other:
            other.execute("INSERT INTO t VALUES (zeroblob(10000))")
        assert "It changed while it was being read" in reader.communicate("\n")[1]


def test_a_half_written_file_with_a_rollback_journal_is_still_refused(writer, tmp_path):
    writer.executescript(
        "PRAGMA journal_mode = DELETE; PRAGMA cache_size = 1;"
        "BEGIN; UPDATE t SET x = 9; INSERT INTO t VALUES (zeroblob(1000000))"
    )
    assert load(read_only_copy(tmp_path, "-journal")).startswith("Cannot read")
