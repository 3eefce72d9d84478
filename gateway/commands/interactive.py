"""`apex shell` and `apex web`: the two interactive front ends."""

import signal
import sys
from contextlib import closing, suppress

import click

from gateway.connection.session import open_session
from gateway.launch.home import Home
from gateway.options import connection_options, setting
from gateway.presentation.output import say
from gateway.text_files import piped


@click.command()
@click.argument("dataset", required=False)
@click.option(
    "--confirm-above",
    type=click.IntRange(0, 100),
    default=10,
    show_default=True,
    metavar="PERCENT",
    help="Confirm a query that costs more than this share of the remaining budget.",
)
@connection_options
def shell(dataset: str | None, confirm_above: int) -> None:
    """Type queries at a prompt. DATASET is the one to start with.

    If the input is a pipe or a file, its queries run without confirmation, and the shell stops at
    the first error or denial.
    """
    from gateway.queries import statements
    from gateway.shell import prompt
    from gateway.shell.conversation import Conversation

    script = None if sys.stdin.isatty() else piped("The script")
    confirm = prompt.confirm if script is None else lambda: True
    with open_session(announce=True) as session, session.client() as client:
        conversation = Conversation(client, confirm_above / 100, confirm)
        if dataset:
            conversation.use(dataset)
        if script is None:
            prompt.converse(conversation, Home.at(setting("home")).path / "shell_history")
            return
        with suppress(EOFError):
            for statement in statements.split(script):
                conversation.run(statement)


@click.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8750,
    show_default=True,
    envvar="APEX_WEB_PORT",
    show_envvar=True,
    help="The port to listen on. 0 picks a free one.",
)
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--url", metavar="https://NAME", help="The address of a TLS proxy in front of it.")
@connection_options
def web(port: int, host: str, url: str | None) -> None:
    """Serve the web console until interrupted. Each user signs in with their own token."""
    from gateway.web.server import Console

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        closing(Console(host, port, url)) as console,
        open_session(announce=True) as session,
    ):
        session.link().close()  # fail early on a malformed address or certificate file
        owner = f" The owner's is in {session.home.path / 'owner_token'}." if session.home else ""

        def ready() -> None:
            click.echo(f"listening on {console.url}")
            say(f"Sign in with a token.{owner} Press Ctrl-C to stop.")

        console.serve(session, ready)
