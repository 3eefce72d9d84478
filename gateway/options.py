"""Options that many commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(path_type=Path)

# Each is kept in the context, so it may come before or after the subcommand.
_REACHING: dict[str, dict[str, Any]] = {
    "home": {"type": FILE, "help": "Where the owner's state lives."},
    "server": {"metavar": "HOST:PORT", "help": "Use this analyzer, not the home's."},
    "token": {"metavar": "TOKEN", "help": "The token that the owner gave you."},
    "ca": {"type": FILE, "help": "Trust this certificate, and use TLS."},
    "plaintext": {"is_flag": True, "help": "Reach another machine without TLS."},
}


def _keep(context: click.Context, option: click.Parameter, value: object) -> None:
    typed = (
        context.get_parameter_source(option.name or "") == click.core.ParameterSource.COMMANDLINE
    )
    key = f"apex.{option.name}"
    if typed or (value and key not in context.meta):
        context.meta[key] = value


def setting(name: str) -> Any:
    return click.get_current_context().meta.get(f"apex.{name}")


def _kept(name: str) -> Callable[[Command], Command]:
    return click.option(
        f"--{name}",
        envvar=f"APEX_{name.upper()}",
        show_envvar=True,
        expose_value=False,
        callback=_keep,
        **_REACHING[name],
    )


def in_home(command: Command) -> Command:
    return _kept("home")(command)


def reaching(command: Command) -> Command:
    for name in reversed(_REACHING):
        command = _kept(name)(command)
    return command


def json_option(command: Command) -> Command:
    return click.option("--json", "as_json", is_flag=True, help="Print JSON.")(command)


def _one_format(context: click.Context, option: click.Parameter, value: bool) -> bool:
    if value and context.params.get("as_json") is True:
        raise click.UsageError("Choose one of --json and --csv.")
    return value


def formats(command: Command) -> Command:
    as_csv = click.option("--csv", "as_csv", is_flag=True, callback=_one_format, help="Print CSV.")
    as_json = click.option("--json", "as_json", is_flag=True, is_eager=True, help="Print JSON.")
    return as_json(as_csv(command))
