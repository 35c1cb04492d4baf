"""The options of `read_data`, and two helpers for matching names and quoting cells."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

from pfjax.errors import DataError, require_count, warn

FREQUENCIES = {"Y": "annual", "Q": "quarterly", "M": "monthly", "W": "weekly", "D": "daily"}


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `read_data`, which documents them, and the file's name."""

    file: str
    sheet: str | int | None = None
    cells: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    names: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    missing: Sequence[str | float] = ()
    date_column: str | Literal[False] | None = None
    dayfirst: bool | None = None
    frequency: str | None = None
    start: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.frequency not in (None, *FREQUENCIES):
            raise DataError(f"frequency must be Y, Q, M, W or D, not {self.frequency!r}.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '\r\n"'):
            raise DataError(f"separator must be one character, not {self.separator!r}.")
        if self.header is not None:
            require_count("header", self.header, least=0)

    def warn(self, message: str) -> None:
        warn(f"{self.file}: {message}")


def fold(name: object) -> str:
    """Remove a name's spaces and case, so that names can be compared loosely."""
    return "".join(str(name).split()).casefold()


def quote(cell: object) -> str:
    """Quote a cell for a message, shortened to 40 characters."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")
