"""`apex draft`: writes a first dataset file from the data, for the owner to review."""

import os
import sys
import tomllib
from pathlib import Path
from typing import Any

import click

from apexdp import InvalidInput
from apexdp._errors import excerpt
from gateway.dataset_files.source_section import LISTS, read_source
from gateway.launch import launcher
from gateway.options import FILE
from gateway.presentation import progress
from gateway.presentation.output import say


@click.command()
@click.argument("file", type=FILE)
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="A setting of [source], such as date_order=dmy or sheet=Visits. May be repeated.",
)
def draft(file: Path, settings: tuple[str, ...]) -> None:
    """Print a dataset file for the data in FILE. Review it, and then give it to `apex add`.

    FILE is CSV, Parquet, Excel or SQLite, or a quoted pattern such as 'visits-*.csv'.
    """
    if file.suffix.lower() == ".toml":
        raise InvalidInput(f"{file} looks like a dataset file. Give the data, or use apex add.")
    content = _content(settings)
    source = read_source(content | {"path": os.fspath(file)}, Path.cwd())
    try:
        with progress.shown() as on_progress:
            text, warnings, notes = launcher.draft(
                source, on_progress, content.get("header", False)
            )
    except InvalidInput as error:
        if "[source]" not in str(error):
            raise
        raise InvalidInput(f"{error} For a draft, give a setting as --set KEY=VALUE.") from None
    sys.stdout.buffer.write(text.encode())  # TOML is UTF-8 in every locale
    sys.stdout.flush()
    for line in (*notes, *(f"warning: {each}" for each in warnings)):
        say(line)
    say("This draft comes from private rows. Confirm that all it lists is public before apex add.")


def _content(settings: tuple[str, ...]) -> dict[str, Any]:
    """The [source] section that the --set options describe.

    Each value is read as TOML if possible, and as plain text otherwise. Repeating the key of a list
    adds to that list.
    """
    content: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = (part.strip(" ") for part in setting.partition("="))
        if not equals or key in ("path", "url"):
            raise InvalidInput(
                f"--set takes a setting such as date_order=dmy, not {excerpt(setting)}."
            )
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            value = "\t" if text == r"\t" else text
        is_text = key != "first_year" and not isinstance(value, str | bool | list)
        value = text if is_text else value
        if key in LISTS:
            value = content.get(key, []) + (value if isinstance(value, list) else [value])
        content[key] = value
    return content
