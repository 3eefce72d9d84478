"""Options that many commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(path_type=Path)

# Their values are kept in click's context, so they may come before or after the subcommand.
_CONNECTION_OPTIONS: dict[str, dict[str, Any]] = {
    "home": {"type": FILE, "help": "The folder that holds the ledger, tables and tokens."},
    "server": {"metavar": "HOST:PORT", "help": "Connect to this server, not the local one."},
    "token": {"metavar": "TOKEN", "help": "The token that the owner gave you."},
    "ca": {"type": FILE, "help": "Trust this certificate, and use TLS."},
    "plaintext": {"is_flag": True, "help": "Reach another machine without TLS."},
}


def _remember(context: click.Context, option: click.Parameter, value: object) -> None:
    """Keep an option's value for `setting`. The command line wins over the environment."""
    typed = (
        context.get_parameter_source(option.name or "") == click.core.ParameterSource.COMMANDLINE
    )
    key = f"apex.{option.name}"
    if typed or (value and key not in context.meta):
        context.meta[key] = value


def setting(name: str) -> Any:
    """The value of a connection option, such as "home" or "server", or None if it is not set."""
    return click.get_current_context().meta.get(f"apex.{name}")


def _shared_option(name: str) -> Callable[[Command], Command]:
    return click.option(
        f"--{name}",
        envvar=f"APEX_{name.upper()}",
        show_envvar=True,
        expose_value=False,
        callback=_remember,
        **_CONNECTION_OPTIONS[name],
    )


def home_option(command: Command) -> Command:
    """Add --home to a command."""
    return _shared_option("home")(command)


def connection_options(command: Command) -> Command:
    """Add the options that say which analyzer to connect to, and how, to a command."""
    for name in reversed(_CONNECTION_OPTIONS):
        command = _shared_option(name)(command)
    return command


def json_option(command: Command) -> Command:
    """Add --json to a command, as the argument `as_json`."""
    return click.option("--json", "as_json", is_flag=True, help="Print JSON.")(command)


def _one_format(context: click.Context, option: click.Parameter, value: bool) -> bool:
    if value and context.params.get("as_json") is True:
        raise click.UsageError("Choose one of --json and --csv.")
    return value


def format_options(command: Command) -> Command:
    """Add --json and --csv to a command, as `as_json` and `as_csv`. Only one may be given."""
    as_csv = click.option("--csv", "as_csv", is_flag=True, callback=_one_format, help="Print CSV.")
    as_json = click.option("--json", "as_json", is_flag=True, is_eager=True, help="Print JSON.")
    return as_json(as_csv(command))
