"""What the command prints. Results go to standard output, and all else to standard error.

Names come from users' files, so nothing here is read as Rich markup, and control characters, which
could rewrite the screen, are shown as escapes.
"""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pfjax.results import cell, label, printable

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import Console

# A table is laid out at its natural width, however narrow the terminal: a cut number misleads.
_UNLIMITED = 100_000


def console(*, stderr: bool = False, width: int | None = None) -> Console:
    from rich.console import Console

    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def say(text: object = "", *, style: str | None = None) -> None:
    """Print a line of a result."""
    console().print(printable(text), style=style, soft_wrap=True)


def note(text: object, *, style: str | None = None) -> None:
    """Print a line of progress, a warning or an error."""
    console(stderr=True).print(printable(text), style=style, soft_wrap=True)


def show(
    frame: pd.DataFrame, *, title: str | None = None, formats: Mapping[str, str] | None = None
) -> None:
    """Print a table. `formats` gives some columns a format other than five significant digits."""
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column(printable(" ".join(str(name) for name in frame.index.names if name)))
    for column in frame.columns:
        table.add_column(printable(label(column)), justify="right")
    specs = [(formats or {}).get(column, ".5g") for column in frame.columns]
    for name, *row in frame.itertuples(name=None):
        table.add_row(printable(label(name)), *map(cell, row, specs))
    if title:
        say(title, style="bold")
    console(width=_UNLIMITED).print(table)


def print_json(result: Mapping[str, Any]) -> None:
    """Print one JSON object. A table becomes `{column: {row: value}}`; NaN and infinities, null."""
    sys.stdout.write(json.dumps(_plain(result), indent=2, allow_nan=False) + "\n")


def _plain(value: Any) -> Any:
    if hasattr(value, "items"):
        return {label(name): _plain(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
