"""Finds the files that a source's path matches, detects their formats, and decompresses them."""

import bz2
import glob
import gzip
import io
import lzma
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, TypeAlias

from apexdp._errors import InvalidInput

# Returns a path's real path, or raises `InvalidInput` if it may not be read.
Check: TypeAlias = Callable[[Path], Path]
Format: TypeAlias = Literal["csv", "parquet", "workbook", "sqlite"]

_MOST_FILES = 10_000
_FORMATS: dict[bytes, Format] = {
    b"PAR1": "parquet",
    b"SQLite format 3\0": "sqlite",
    b"PK\3\4": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
}
_PACKINGS: dict[bytes, Callable[[io.BufferedReader], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"\xfd7zXZ\0": lzma.LZMAFile,
    **{b"BZh%d1AY" % level: bz2.BZ2File for level in range(1, 10)},
}


def matches(path: Path, check: Check) -> list[Path]:
    """Return the real paths of the files that a path or a glob pattern matches, sorted, each once.

    A path that exists is never treated as a pattern, even if it contains brackets or a *.
    """
    if not glob.has_magic(str(path)) or path.exists():
        real = check(path)
        if real.is_dir():
            raise InvalidInput(f"{path} is a folder. Name its files, as in {path / '*.csv'}.")
        if not real.is_file():
            raise InvalidInput(f"There is no file {path}. Fix the path.")
        return [real]
    base = next(up for up in path.parents if up.is_dir() or not glob.has_magic(str(up)))
    check(base)
    found: set[Path] = set()
    # Unlike Path.glob, this skips hidden files, such as the ._a.csv that macOS leaves.
    for name in glob.iglob(str(path.relative_to(base)), root_dir=base, recursive=True):  # noqa: PTH207
        # Excel keeps a lock file beside a workbook that is open.
        if not (base / name).is_dir() and not Path(name).name.startswith("~$"):
            found.add(check(base / name))
        if len(found) > _MOST_FILES:
            raise InvalidInput(f"{path} matches over {_MOST_FILES:,} files. Narrow it.")
    if not found:
        raise InvalidInput(f"No file matches {path}. Fix the path.")
    if odd := [real for real in found if not real.is_file()]:
        raise InvalidInput(f"{path} matches {odd[0]}, which is not a file. Narrow it.")
    return sorted(found)


def format_of(path: Path) -> Format:
    """Detect a file's format from its first bytes. Names mislead: many .xls files are CSV."""
    with path.open("rb") as file:
        start = file.read(16)
    return next((kind for mark, kind in _FORMATS.items() if start.startswith(mark)), "csv")


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[io.BufferedIOBase, Callable[[], float]]]:
    """Open a file, decompressed if need be, with a function that gives the fraction read."""
    with path.open("rb") as file:
        start, size = file.peek(8), max(path.stat().st_size, 1)
        unpack = next(
            (reader for mark, reader in _PACKINGS.items() if start.startswith(mark)), None
        )
        yield unpack(file) if unpack else file, lambda: file.tell() / size
