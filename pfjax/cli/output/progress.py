"""The progress of a long run: a bar in a terminal, and a line now and then in a log."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pfjax.cli.output.terminal import console, note

_SECONDS_BETWEEN_LINES = 20


@contextmanager
def progress() -> Iterator[Callable[[Any], None]]:
    """Print what `estimate` logs, and yield the function to pass to it as `progress=`."""
    log, display = logging.getLogger("pfjax"), _Display()
    level, propagate = log.level, log.propagate
    log.addHandler(display)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield display.advance
    finally:
        display.bar.stop()
        log.removeHandler(display)
        log.setLevel(level)
        log.propagate = propagate


class _Display(logging.Handler):
    """Prints each message, and under it the progress of the stage that the message began."""

    def __init__(self) -> None:
        from rich import progress

        super().__init__()
        screen = console(stderr=True)
        self.bar = progress.Progress(
            progress.BarColumn(bar_width=20),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=screen,
            transient=True,
            refresh_per_second=2,
            disable=not screen.is_terminal,
        )

    def emit(self, record: logging.LogRecord) -> None:
        self.bar.stop()
        note(record.getMessage())
        for row in self.bar.task_ids:
            self.bar.remove_task(row)
        self.row = self.bar.add_task("compiling", total=None)
        self.began = self.written = time.monotonic()
        self.stage = None
        self.bar.start()

    def advance(self, now: Any) -> None:
        self.bar.update(self.row, description=_state(now), completed=now.done, total=now.total)
        due = now.stage != self.stage or time.monotonic() - self.written > _SECONDS_BETWEEN_LINES
        if self.bar.disable and due:
            self.stage, self.written = now.stage, time.monotonic()
            note(f"  {self.written - self.began:4.0f} s  {_state(now)}")


def _state(now: Any) -> str:
    parts = [f"{now.stage} {now.done}" + (f"/{now.total}" if now.total else "")]
    for name in ("best", "acceptance"):
        if math.isfinite(value := getattr(now, name)):
            parts.append(f"{name} {value:.2f}")
    return ", ".join(parts)
