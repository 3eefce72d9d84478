"""The shell in a terminal."""

from pathlib import Path

import click
from prompt_toolkit import PromptSession
from prompt_toolkit.history import FileHistory
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent

from apexdp import ApexError
from apexdp._common.files import open_private
from gateway.presentation.output import complain, say
from gateway.queries import statements
from gateway.shell.completion import FromSchema
from gateway.shell.conversation import Conversation

_WELCOME = "Type a query, or \\describe for some to start with. Tab completes. \\help lists more.\n"


def confirm() -> bool:
    try:
        return click.confirm("Ask it?", err=True)
    except click.Abort:
        raise KeyboardInterrupt from None


def _enter(event: KeyPressEvent) -> None:
    buffer = event.current_buffer
    if buffer.complete_state and buffer.complete_state.current_completion:
        buffer.complete_state = None
    elif statements.finished(buffer.text) or buffer.text.endswith("\n"):
        buffer.validate_and_handle()
    else:
        buffer.insert_text("\n")


def converse(conversation: Conversation, history: Path) -> None:
    open_private(history).close()
    keys = KeyBindings()
    keys.add("enter")(_enter)
    session: PromptSession[str] = PromptSession(
        history=FileHistory(history),
        completer=FromSchema(conversation),
        complete_while_typing=False,
        key_bindings=keys,
        multiline=True,
        prompt_continuation=lambda width, _, wraps: "" if wraps else "… ".rjust(width),
    )
    say(_WELCOME)
    while True:
        try:
            typed = session.prompt([("bold", f"{_standing(conversation)}> ")])
            for statement in statements.split(typed):
                conversation.run(statement)
        except KeyboardInterrupt:
            continue
        except EOFError:
            return
        except ApexError as error:
            complain(error)
            say("")


def _standing(conversation: Conversation) -> str:
    try:
        return conversation.standing()
    except ApexError:  # the next statement will say what is wrong
        return "apex (budget unknown)"
