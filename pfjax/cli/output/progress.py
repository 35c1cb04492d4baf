"""The progress of a long run: a bar in a terminal, and a line now and then in a log."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pfjax.cli.output.terminal import console, note

_SECONDS_BETWEEN_LINES = 20


@contextmanager
def progress(task: str) -> Iterator[Callable[[Any], None]]:
    """A function to pass as `progress=` to `maximize` or `sample`."""
    from rich.progress import (
        BarColumn,
        Progress,
        TextColumn,
        TimeElapsedColumn,
        TimeRemainingColumn,
    )

    screen = console(stderr=True)
    note(f"{task}...")
    if not screen.is_terminal:
        yield _lines()
        return
    columns = BarColumn(bar_width=20), TimeElapsedColumn(), TimeRemainingColumn()
    text = TextColumn("{task.description}", markup=False)
    with Progress(*columns, text, console=screen, transient=True, refresh_per_second=2) as bar:
        row = bar.add_task("compiling", total=None)
        yield lambda now: bar.update(
            row, description=_state(now), completed=now.done, total=now.total
        )


def _lines() -> Callable[[Any], None]:
    began = written = time.monotonic()
    stage = None

    def report(now: Any) -> None:
        nonlocal stage, written
        if now.stage != stage or time.monotonic() - written > _SECONDS_BETWEEN_LINES:
            stage, written = now.stage, time.monotonic()
            note(f"  {written - began:4.0f} s  {_state(now)}")

    return report


def _state(now: Any) -> str:
    parts = [f"{now.stage} {now.done}" + (f"/{now.total}" if now.total else "")]
    for name in ("best", "acceptance"):
        if math.isfinite(value := getattr(now, name)):
            parts.append(f"{name} {value:.2f}")
    return ", ".join(parts)
