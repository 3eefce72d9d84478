"""How far a long job has come, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from apexdp._display import visible
from gateway.presentation.output import say

# Takes the stage, and the share of it that is done if that is known.
Tell: TypeAlias = Callable[[str, float | None], None]

_SECONDS_A_LINE = 2.0


@contextmanager
def shown() -> Iterator[Tell]:
    """A bar in a terminal. A log gets a line now and then, and none for a quick job."""
    if not sys.stderr.isatty():
        yield _Lines().tell
        return
    label = TextColumn("{task.description}", markup=False)
    parts = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*parts, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None)

        def tell(stage: str, done: float | None) -> None:
            bar.tasks[0].total = None if done is None else 1  # `update` cannot unset it
            bar.update(task, description=visible(stage), completed=min(done or 0, 0.99))

        yield tell


class _Lines:
    def __init__(self) -> None:
        self._last, self._when = "", time.monotonic()

    def tell(self, stage: str, done: float | None) -> None:
        line = stage if done is None else f"{stage}: {done:.0%}"
        if line != self._last and time.monotonic() >= self._when + _SECONDS_A_LINE:
            self._last, self._when = line, time.monotonic()
            say(line)
