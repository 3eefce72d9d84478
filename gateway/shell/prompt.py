"""The shell's interactive prompt, with line editing, history and completion."""

from pathlib import Path

import click
from prompt_toolkit import PromptSession
from prompt_toolkit.history import FileHistory
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent

from apexdp import ApexError
from apexdp._common.files import open_private
from gateway.presentation.output import print_error, say
from gateway.queries import statements
from gateway.shell.completion import SchemaCompleter
from gateway.shell.conversation import Conversation

_WELCOME = "Type a query, or \\describe for some to start with. Tab completes. \\help lists more.\n"


def confirm() -> bool:
    """Ask the user whether to send an expensive query, and return their answer."""
    try:
        return click.confirm("Ask it?", err=True)
    except click.Abort:
        raise KeyboardInterrupt from None


def _enter(event: KeyPressEvent) -> None:
    """Handle Enter: accept a completion, run a finished statement, or start another line."""
    buffer = event.current_buffer
    if buffer.complete_state and buffer.complete_state.current_completion:
        buffer.complete_state = None
    elif statements.finished(buffer.text) or buffer.text.endswith("\n"):
        buffer.validate_and_handle()
    else:
        buffer.insert_text("\n")


def converse(conversation: Conversation, history: Path) -> None:
    """Read and run statements until the user quits. What they type is saved in `history`."""
    open_private(history).close()
    keys = KeyBindings()
    keys.add("enter")(_enter)
    session: PromptSession[str] = PromptSession(
        history=FileHistory(history),
        completer=SchemaCompleter(conversation),
        complete_while_typing=False,
        key_bindings=keys,
        multiline=True,
        prompt_continuation=lambda width, _, wraps: "" if wraps else "… ".rjust(width),
    )
    say(_WELCOME)
    while True:
        try:
            typed = session.prompt([("bold", f"{_prompt_text(conversation)}> ")])
            for statement in statements.split(typed):
                conversation.run(statement)
        except KeyboardInterrupt:
            continue
        except EOFError:
            return
        except ApexError as error:
            print_error(error)
            say("")


def _prompt_text(conversation: Conversation) -> str:
    try:
        return conversation.prompt_text()
    except ApexError:  # the next statement will say what is wrong
        return "apex (budget unknown)"
