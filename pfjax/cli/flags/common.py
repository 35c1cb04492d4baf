"""Flags that several commands take, and the reading of their values."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from pfjax.errors import PfjaxError, suggest


def option(*names: str, help: str, panel: str | None = None, **settings: Any) -> Any:
    """A flag. One with no `metavar` is a switch, and help shows no type for it."""
    settings.setdefault("metavar", " ")
    return typer.Option(*names, help=help, rich_help_panel=panel, **settings)


def _check_seed(seed: int) -> int:
    if not 0 <= seed < 2**63:
        raise typer.BadParameter("it must be at least 0, and below 2**63.")
    return seed


Seed = Annotated[
    int, option("--seed", help="The seed of all random numbers.", callback=_check_seed, metavar="N")
]
AsJson = Annotated[bool, option("--json", help="Print one JSON object in place of text.")]
Overwrite = Annotated[bool, option("--overwrite", help="Replace files that exist.")]
Periods = Annotated[int, option("--periods", help="The number of periods.", min=1, metavar="N")]
CsvOutput = Annotated[
    Path | None, option("--output", "-o", help="Write the table to a CSV file.", metavar="FILE")
]
Variables = Annotated[
    str | None, option("--variables", help="The series to show. By default all.", metavar="A,B")
]


def names(listed: str) -> list[str]:
    """The names in a list with commas."""
    return [name.strip() for name in listed.split(",") if name.strip()]


def among(
    flag: str, listed: str | None, known: Sequence[str], *, default: Sequence[str] | None = None
) -> list[str]:
    """The known names that a flag lists. "all" is all of them."""
    if listed == "all" and "all" not in known:
        return list(known)
    chosen = list(dict.fromkeys(names(listed or "") or default or known))
    for name in chosen:
        if name not in known:
            raise PfjaxError(f"{flag}: there is no {name!r} here. " + suggest(name, known))
    return chosen


def pairs(flag: str, items: list[str] | None) -> dict[str, str]:
    """The uses of a flag that takes NAME=VALUE."""
    found: dict[str, str] = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise PfjaxError(f"{flag} takes NAME=VALUE, not {item!r}.")
        if name in found:
            raise PfjaxError(f"{flag} gives {name!r} twice.")
        found[name] = value
    return found


def numbers(source: str, texts: dict[str, str]) -> dict[str, float]:
    values = {}
    for name, text in texts.items():
        try:
            values[name] = float(text)
        except ValueError:
            values[name] = float("nan")
        if not abs(values[name]) < float("inf"):
            raise PfjaxError(f"{source}: {name} must be a finite number, not {text!r}.")
    return values
