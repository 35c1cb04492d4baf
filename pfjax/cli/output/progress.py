"""The progress of a long run: a bar in a terminal, and a line now and then in a log."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pfjax.cli.output.terminal import console, note

# The least time between two lines of progress in a log, and the longest silence.
_SECONDS_BETWEEN_LINES, _LONGEST_SILENCE = 15, 27


@contextmanager
def progress() -> Iterator[Callable[[Any], None]]:
    """Print what `estimate` logs, and yield the function to pass to it as `progress=`."""
    log, display = logging.getLogger("pfjax"), _Display()
    level, propagate = log.level, log.propagate
    log.addHandler(display)
    log.setLevel(logging.INFO)
    log.propagate = False
    ended = threading.Event()
    threading.Thread(target=display.keep_talking, args=(ended,), daemon=True).start()
    try:
        yield display.advance
    finally:
        ended.set()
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
        self.began = self.written = self.reported = time.monotonic()
        # The first report of the present stage, with its time.
        self.first: tuple[Any, float] | None = None

    def emit(self, record: logging.LogRecord) -> None:
        self.bar.stop()
        note(record.getMessage())
        for row in self.bar.task_ids:
            self.bar.remove_task(row)
        self.row = self.bar.add_task("compiling", total=None)
        self.began = self.written = self.reported = time.monotonic()
        self.first = None
        self.bar.start()

    def advance(self, now: Any) -> None:
        self.bar.update(self.row, description=_state(now), completed=now.done, total=now.total)
        clock, new = time.monotonic(), self.first is None or now.stage != self.first[0].stage
        first, since = self.first = (now, clock) if new or self.first is None else self.first
        if new or clock - self.reported > _SECONDS_BETWEEN_LINES:
            self.reported, known = clock, now.total and now.done > first.done
            left = (
                (clock - since) * (now.total - now.done) / (now.done - first.done) if known else 0
            )
            self._write(_state(now) + f", about {math.ceil(left / 60)} min left" * (left > 30))

    def keep_talking(self, ended: threading.Event) -> None:
        """Write a line whenever a long step, such as a compilation, has left the log silent."""
        while not ended.wait(1.0):
            if time.monotonic() - self.written > _LONGEST_SILENCE:
                self._write("still compiling or computing")

    def _write(self, text: str) -> None:
        self.written = time.monotonic()
        if self.bar.disable:
            note(f"  {self.written - self.began:4.0f} s  {text}")


def _state(now: Any) -> str:
    parts = [f"{now.stage} {now.done}" + (f"/{now.total}" if now.total else "")]
    for name in ("best", "acceptance"):
        if math.isfinite(value := getattr(now, name)):
            parts.append(f"{name} {value:.2f}")
    return ", ".join(parts)
