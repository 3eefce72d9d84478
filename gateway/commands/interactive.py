"""apex shell and apex web."""

import signal
import sys
from contextlib import closing, suppress

import click

from gateway.connection.session import opened
from gateway.launch.home import Home
from gateway.options import reaching, setting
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
    help="Show the price first, if it is above this share of what is left.",
)
@reaching
def shell(dataset: str | None, confirm_above: int) -> None:
    """Ask queries at a prompt, starting with DATASET.

    From a pipe or a file, it asks without confirming, and stops at the first failure or denial.
    """
    from gateway.queries import statements
    from gateway.shell import prompt
    from gateway.shell.conversation import Conversation

    script = None if sys.stdin.isatty() else piped("The script")
    confirm = prompt.confirm if script is None else lambda: True
    with opened(announce=True) as session, session.client() as client:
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
    help="0 picks one.",
)
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--url", metavar="https://NAME", help="Where a TLS proxy in front of it is reached.")
@reaching
def web(port: int, host: str, url: str | None) -> None:
    """Serve the console until interrupted. Whoever uses it signs in with their own token."""
    from gateway.web.server import Console

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        closing(Console(host, port, url)) as console,
        opened(announce=True) as session,
    ):
        session.link().close()  # a wrong address or certificate is refused now
        owner = f" The owner's is in {session.home.path / 'owner_token'}." if session.home else ""

        def ready() -> None:
            click.echo(f"listening on {console.url}")
            say(f"Sign in with a token.{owner} Press Ctrl-C to stop.")

        console.serve(session, ready)
