"""The entry point of `apex`: it finds the subcommand, and turns errors into exit statuses."""

import io
import os
import sys
from importlib import import_module

import click

from gateway.options import connection_options

# Each subcommand, and the module in `gateway.commands` that defines it.
_COMMANDS = {
    "demo": "demo",
    "datasets": "queries",
    "describe": "queries",
    "quote": "queries",
    "advise": "queries",
    "ask": "queries",
    "budget": "queries",
    "history": "queries",
    "shell": "interactive",
    "web": "interactive",
    "draft": "draft",
    "add": "datasets",
    "analyst": "analysts",
    "ledger": "ledger",
    "serve": "serve",
    "health": "serve",
}


class _Commands(click.Group):
    """A group that imports a subcommand only when it is used, so that `apex` starts quickly."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = import_module(f"gateway.commands.{_COMMANDS[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="apexdp")
@connection_options
def apex() -> None:
    """Explore sensitive data at a stated accuracy, for the least privacy loss.

    Exit status: 0 done, 2 bad input, 3 denied, 1 anything else.
    """


def main() -> None:
    """Run the command. An expected error is printed as a message, without a traceback."""
    # gRPC and numpy read these when they load, so set them before the imports. BLAS gets one
    # thread because the services already work on many small matrices in parallel.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from apexdp import ApexError
    from gateway.presentation.output import exit_status, print_error, say

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        apex(prog_name="apex")
    except ApexError as error:
        print_error(error)
        sys.exit(exit_status(error))
    except UnicodeError:
        say("error: An argument is not valid text. Use UTF-8.")
        sys.exit(2)
    except OSError as error:
        say(f"error: {error.filename or 'Input or output failed'}: {error.strerror}.")
        sys.exit(1)
