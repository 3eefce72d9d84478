"""Reads the [source] section of a dataset file, which says where the rows are."""

import glob
import os
from pathlib import Path
from typing import Any

from apexdp import InvalidInput
from apexdp.v1 import source_pb2
from gateway.dataset_files.sections import Section

_TEXTS = ("sheet", "table", "encoding", "separator", "decimal", "date_order", "serial_dates")
LISTS = ("missing", "names", "ignore", "units")
_SWITCHES = ("multiline", "short_rows", "keep_totals", "loose_categories")


def read_source(content: dict[str, Any], folder: Path) -> source_pb2.Source:
    """The source that the section describes: a file at `path`, or a database table at `url`.

    A relative path starts at `folder`.
    """
    if ("path" in content) == ("url" in content):
        raise InvalidInput("Give either path or url under [source].")
    return _in_place(content) if "url" in content else _file(content, folder)


def _in_place(content: dict[str, Any]) -> source_pb2.Source:
    source = Section(
        content, "under a [source] with a url", "url", "table", "password_env", "fixed"
    )
    return source_pb2.Source(
        url=source.require("url", str),
        table=source.require("table", str),
        password_env=source.get("password_env", str, ""),
    )


def _file(content: dict[str, Any], folder: Path) -> source_pb2.Source:
    keys = ("path", "fixed", "header", "quote", "first_year", *_TEXTS, *LISTS, *_SWITCHES)
    section = Section(content, "under [source]", *keys)
    path = section.require("path", str)
    if not path or "\0" in path:
        raise InvalidInput("path under [source] must name a file.")
    year = section.get("first_year", int)
    settings: dict[str, Any] = (
        {key: section.get(key, str, "") for key in _TEXTS}
        | {key: section.texts(key) for key in LISTS}
        | {key: section.get(key, bool, False) for key in _SWITCHES}
    )
    return source_pb2.Source(
        path=str(folder / os.path.expanduser(path)),  # noqa: PTH111 (Path's raises on ~nobody)
        no_header=not section.get("header", bool, True),
        quote=section.get("quote", str),
        first_year=0 if year is None else min(max(year, 1), 10_000),
        **settings,
    )


def folder_of(path: str) -> Path:
    """The folder that holds a source's file, or every file that its pattern can match."""
    place = Path(path)
    if glob.has_magic(path) and not os.path.exists(path):  # noqa: PTH110 (Path's can raise)
        place = next(up for up in place.parents if up.is_dir() or not glob.has_magic(str(up)))
        return Path(os.path.realpath(place))
    return Path(os.path.realpath(place)).parent
