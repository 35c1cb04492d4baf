"""Converts columns of cells to floats, with one decimal mark for the whole table."""

import numpy as np

from pfjax.data.options import Options, quote
from pfjax.data.tables.cells import CellKind, Grid, number
from pfjax.errors import DataError

_CODES_FOR_MISSING = (-99.0, -99.99, -999.0, -9999.0, -99999.0, -999999.0)


def read_numbers(body: Grid, names: list[str], options: Options) -> np.ndarray:
    """Convert every cell of `body` to a float or NaN. A cell of text raises a `DataError`."""
    for row, column in np.argwhere(body.kinds >= CellKind.DATE)[:1]:
        raise DataError(
            f"{_cell(body, names, row, column)} is text in a column of numbers. If it marks a "
            "missing value, name it in missing= (--missing). To leave the column out, name the "
            "others in columns= (--columns)."
        )
    numbers = body.kinds == CellKind.NUMBER
    is_text = np.frompyfunc(lambda cell: isinstance(cell, str), 1, 1)
    written = numbers & is_text(body.cells).astype(bool)
    values = np.full(body.cells.shape, np.nan)
    values[numbers & ~written] = body.cells[numbers & ~written]
    values[written] = _from_text(body, names, written, options)
    for mark in options.missing:
        code = number(str(mark), ".") or number(str(mark), ",")
        if code is not None:
            values[values == code] = np.nan
    _warn_of_codes(body, names, values, options)
    return values


def _from_text(body: Grid, names: list[str], written: np.ndarray, options: Options) -> np.ndarray:
    """Parse the cells that are `written` as text, with the decimal mark that fits them all."""
    texts = body.cells[written]
    places = np.argwhere(written)
    joined = "\n".join(texts)
    if "%" in joined:
        where = _cell(body, names, *places[joined.count("\n", 0, joined.index("%"))])
        options.warn(f"{where} and other percentages are read as fractions: 5% is 0.05.")
    marks = options.decimal or (".," if "," in joined else ".")
    valid = [mark for mark in marks if len(marks) == 1 or _all_read(texts, mark)]
    # Semicolons separate cells where the comma is the decimal mark.
    if len(valid) == 2 and body.separator != ";":
        where = _cell(body, names, *places[joined.count("\n", 0, joined.index(","))])
        raise DataError(
            f"{where} is ambiguous: its comma may mark decimals or thousands. Name the decimal "
            "mark with decimal=',' or decimal='.' (--decimal)."
        )
    readings = {
        m: np.array([number(text, m) for text in texts], float) for m in valid[-1:] or marks
    }
    mark = min(readings, key=lambda mark: np.isnan(readings[mark]).sum())
    if not np.isnan(readings[mark]).any():
        return readings[mark]
    where = _cell(body, names, *places[np.argmax(np.isnan(readings[mark]))])
    raise DataError(
        f"{where} is not a number with the decimal mark {mark!r}. Use one mark in the whole file, "
        "and name it with decimal= (--decimal)."
    )


def _all_read(texts: np.ndarray, mark: str) -> bool:
    return all(number(text, mark) is not None for text in texts)


def _warn_of_codes(body: Grid, names: list[str], values: np.ndarray, options: Options) -> None:
    """Warn of a value such as -999 that is over three times the size of the rest of its column."""
    coded = np.isin(values, _CODES_FOR_MISSING)
    others = np.where(coded | np.isnan(values), 0, np.abs(values)).max(axis=0)
    for row, column in np.argwhere(coded & (np.abs(values) > 3 * others))[:1]:
        options.warn(
            f"{_cell(body, names, row, column)} is read as a number. If it marks a missing value, "
            "name it in missing= (--missing)."
        )


def _cell(body: Grid, names: list[str], row: int, column: int) -> str:
    return f"{body.place(row)}, series {names[column]!r}: {quote(body.cells[row, column])}"
