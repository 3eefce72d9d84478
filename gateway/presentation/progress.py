"""Shows the progress of a long job on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from apexdp._display import visible
from gateway.presentation.output import say

# Reports progress. It takes the stage's name, and the fraction that is done or None if unknown.
OnProgress: TypeAlias = Callable[[str, float | None], None]

_SECONDS_A_LINE = 2.0


@contextmanager
def shown() -> Iterator[OnProgress]:
    """A function to report progress to, for the length of the block.

    A terminal gets a progress bar. Anything else gets a line now and then, and none for a quick
    job.
    """
    if not sys.stderr.isatty():
        yield _Lines().on_progress
        return
    label = TextColumn("{task.description}", markup=False)
    parts = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*parts, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None)

        def on_progress(stage: str, done: float | None) -> None:
            bar.tasks[0].total = None if done is None else 1  # `update` cannot unset it
            bar.update(task, description=visible(stage), completed=min(done or 0, 0.99))

        yield on_progress


class _Lines:
    """Progress as plain lines, at most one in `_SECONDS_A_LINE`, for a log or a pipe."""

    def __init__(self) -> None:
        self._last, self._when = "", time.monotonic()

    def on_progress(self, stage: str, done: float | None) -> None:
        line = stage if done is None else f"{stage}: {done:.0%}"
        if line != self._last and time.monotonic() >= self._when + _SECONDS_A_LINE:
            self._last, self._when = line, time.monotonic()
            say(line)
