"""The [source] section of a dataset file."""

from pathlib import Path
from typing import Any

from apexdp import InvalidInput
from apexdp.v1 import source_pb2
from gateway.sections import Section


def read_source(content: dict[str, Any], folder: Path) -> source_pb2.Source:
    if ("path" in content) == ("url" in content):
        raise InvalidInput("Give either path or url under [source].")
    return _in_place(content) if "url" in content else _file(content, folder)


def _in_place(content: dict[str, Any]) -> source_pb2.Source:
    source = Section(content, "under a [source] with a url", "url", "table", "password_env")
    return source_pb2.Source(
        url=source.need("url", str),
        table=source.need("table", str),
        password_env=source.get("password_env", str, ""),
    )


def _file(content: dict[str, Any], folder: Path) -> source_pb2.Source:
    source = Section(content, "under [source]", "path", "header", "missing", "encoding")
    return source_pb2.Source(
        path=str(folder / Path(source.need("path", str)).expanduser()),
        no_header=not source.get("header", bool, True),
        missing=source.texts("missing"),
        encoding=source.get("encoding", str, ""),
    )
