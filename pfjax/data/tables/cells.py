"""The grid of cells that every reader produces, and the classification of one cell."""

import dataclasses
import enum
import functools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from pfjax.data.limits import require_shape
from pfjax.data.tables.dates import parse_date

# A cell is stripped text, a number that the file stored as such, or None past the end of its line.
Cell = str | float | None
# The cells of each row, by the row's number in the file.
Rows = Mapping[int, Sequence[Cell]]
# The separator that stands for any run of spaces and tabs.
SPACES = " "


class CellKind(enum.IntEnum):
    """What a cell looks like. The order matters: `kind >= DATE` means that it is no value."""

    EMPTY = 0
    MISSING = 1
    NUMBER = 2
    DATE = 3
    TEXT = 4


PLAIN_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_MISSING = re.compile(
    r"[-.:?*_\u2013\u2014\u2026]+|[-+]?nan|[#(<]?n[./]?[adcv]\.?[)>]?|#n/a n/a|null|none|missing"
    r"|nat|\\n|\.[a-z]",
    re.IGNORECASE,
)
_GROUPS = {".": r"[, ']", ",": r"[. ']"}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)(?:[{mark}][0-9]+)?"
        rf"|[{mark}][0-9]+|[0-9]+\.)(?:e[-+]?[0-9]+)?|[-+]?inf(?:inity)?"
    )
    for mark, group in _GROUPS.items()
}
_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u221e": "inf", "$": "", "€": "", "£": ""}
)


def number(text: str, decimal: str) -> float | None:
    """Parse a number whose decimal mark is `decimal`, or return None if `text` is not one.

    It may have separators of thousands, a currency sign, a percent sign, or an accountant's minus.

    Example:
        >>> number("1.234,5", ","), number("5%", "."), number("(5)", "."), number("5-", ".")
        (1234.5, 0.05, -5.0, -5.0)
    """
    plain = text if decimal == "." else text.replace(".", "?").replace(",", ".")
    if PLAIN_NUMBER.fullmatch(plain):
        return float(plain)
    if len(text) > 60:
        return None
    text = unicodedata.normalize("NFKC", text).translate(_SIGNS).lower().strip()
    # Fortran writes its exponents with D.
    text = re.sub(r"(?<=[0-9])d(?=[-+][0-9])", "e", text) if "d" in text else text
    if text[:1] + text[-1:] == "()":
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    percent = text.endswith("%")
    text = text.removesuffix("%").strip()
    if not _NUMBER[decimal].fullmatch(text):
        return None
    value = float(re.sub(_GROUPS[decimal], "", text).replace(",", "."))
    return value / 100 if percent else value


def kind(cell: Cell) -> CellKind:
    """Classify a cell. It counts as a number if it is one under either decimal mark."""
    if isinstance(cell, float):
        return CellKind.MISSING if math.isnan(cell) else CellKind.NUMBER
    if not cell:
        return CellKind.EMPTY
    plain = len(cell) < 400 and PLAIN_NUMBER.fullmatch(cell.replace(",", "."))
    return CellKind.NUMBER if plain else _kind_of_text(cell)


@functools.lru_cache(maxsize=1024)
def _kind_of_text(text: str) -> CellKind:
    if _MISSING.fullmatch(text):
        return CellKind.MISSING
    if parse_date(text):
        return CellKind.DATE
    numeric = any(number(text, decimal) is not None for decimal in ".,")
    return CellKind.NUMBER if numeric else CellKind.TEXT


def as_text(cell: Cell) -> str:
    """Write a cell as a name or a label. A spreadsheet's year 1959.0 becomes "1959"."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else cell or ""


@dataclasses.dataclass(frozen=True)
class Grid:
    """A rectangle of cells, with each one's kind and each row's place in the file.

    Attributes:
        cells: An array of `Cell` objects, rows by columns.
        kinds: The `CellKind` of each cell.
        lines: The number of each row in the file, from 1, for messages.
        unit: What a message calls a row: "line", "row", or "column" after a transposition.
        separator: The separator of a text file, and None for other formats.
    """

    cells: np.ndarray
    kinds: np.ndarray
    lines: np.ndarray
    unit: str
    separator: str | None = None

    @classmethod
    def of(
        cls, rows: Rows, missing: Sequence[str | float] = (), separator: str | None = None
    ) -> "Grid":
        """Pad rows to one width and classify their cells, with the user's marks as `missing`."""
        width = max(map(len, rows.values()), default=0)
        require_shape(len(rows), width)
        cells = np.full((len(rows), width), None if separator else "", dtype=object)
        for position, row in enumerate(rows.values()):
            cells[position, : len(row)] = row
        kinds = np.fromiter(map(kind, cells.flat), np.int8, cells.size).reshape(cells.shape)
        for mark in missing:
            if kind(str(mark)) != CellKind.NUMBER:
                kinds[cells == str(mark).strip()] = CellKind.MISSING
        return cls(
            cells, kinds, np.fromiter(rows, np.int64), "line" if separator else "row", separator
        )

    def rows(self, chosen: np.ndarray | slice) -> "Grid":
        return dataclasses.replace(
            self, cells=self.cells[chosen], kinds=self.kinds[chosen], lines=self.lines[chosen]
        )

    def columns(self, chosen: np.ndarray | list[int]) -> "Grid":
        return dataclasses.replace(self, cells=self.cells[:, chosen], kinds=self.kinds[:, chosen])

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"
