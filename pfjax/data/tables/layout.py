"""Finds the header and the rows of data in a grid, among titles, metadata and footnotes."""

import dataclasses
import re

import numpy as np

from pfjax.data.options import Options, fold, quote
from pfjax.data.tables.cells import SPACES, CellKind, Grid, as_text
from pfjax.data.tables.date_columns import (
    HEAD_ROWS,
    find_date_column,
    join_years_and_parts,
    transpose_dates,
)
from pfjax.data.tables.dates import names_dates
from pfjax.errors import DataError

# What statistical offices call the row of series codes, and the rows that describe the series.
_CODES = re.compile(r"cdid|series(?:id|key|code)|mnemonic|code|variable|name")
_METADATA = re.compile(r"(?:units?|einheit|source|quelle|title|description|notes?|frequency):?")
_UNIT = re.compile(r"[(\[].*[)\]]|.*%.*|percent|index|levels?|logs?|units?|usd|eur|[bm]illions?.*")


@dataclasses.dataclass(frozen=True)
class Table:
    """The part of a grid that holds data.

    Attributes:
        body: The rows of data.
        names: Each column's heading, or "" if it has none.
        dates: The position of the column of dates, or None.
    """

    body: Grid
    names: list[str]
    dates: int | None


def find_table(grid: Grid, options: Options) -> Table:
    """Locate the table in a grid.

    It finds the dates first, then the columns of numbers, then the first and last row of data, and
    last the header among the rows above those. Where that could drop numbers or shift them to
    another column, it raises a `DataError` or warns.
    """
    filled = grid.kinds != CellKind.EMPTY
    if not filled.any():
        raise DataError("is empty.")
    empty_lines = grid.lines[~filled.any(axis=1)]
    grid = grid.rows(filled.any(axis=1)).columns(filled.any(axis=0))
    if options.header:
        if options.header not in grid.lines:
            raise DataError(f"has no names in {grid.unit} {options.header}, which header= gives.")
        grid = grid.rows(grid.lines >= options.header)
    if not (grid.kinds == CellKind.NUMBER).any():
        raise DataError(
            "has no numbers. If it has rows of data, name their separator with separator= "
            "(--separator), their encoding with encoding= (--encoding), or a workbook's sheet with "
            "sheet= (--sheet)."
        )
    grid, dates = _with_dates(grid, options)
    series = _number_columns(grid, dates)
    first, last = _extent(grid, series, dates, options)
    body = grid.rows(slice(first, last + 1))
    head = _realigned(grid.rows(slice(first)), body, dates)
    header = _header(head, series, dates, options)
    if header is None:
        names = [""] * grid.cells.shape[1]
    else:
        names = [" ".join(as_text(cell).split()) for cell in head.cells[header]]
        _require_nothing_lost(head.rows(slice(header + 1, None)), series, dates)
    _require_nothing_lost(grid.rows(slice(last + 1, None)), series, dates)
    _check_widths(body, None if header is None else head.cells[header], series, options)
    if dates is None:
        _warn_of_gaps(body, empty_lines, options)
        body = body if header is None else _without_underline(body, options)
    return Table(body, names, dates)


def _with_dates(grid: Grid, options: Options) -> tuple[Grid, int | None]:
    """Find the column of dates, after joining years to quarters or transposing if need be."""
    if options.date_column is not None:
        return grid, find_date_column(grid, options)
    joined = join_years_and_parts(grid)
    dates = find_date_column(joined, options)
    if dates is None and (transposed := transpose_dates(grid)):
        return transposed, 0
    return joined, dates


def _number_columns(grid: Grid, dates: int | None) -> np.ndarray:
    """Mark the columns that hold numbers, judged by the rows that look like data."""
    numbers, text = grid.kinds == CellKind.NUMBER, grid.kinds >= CellKind.DATE
    if dates is None:
        typical = numbers.sum(axis=1) > text.sum(axis=1)
    else:
        typical = np.isin(grid.kinds[:, dates], (CellKind.DATE, CellKind.NUMBER))
        numbers[:, dates] = False
    rows = numbers.any(axis=1)
    if 2 * (rows & typical).sum() >= rows.sum():
        rows &= typical
    counts = numbers[rows].sum(axis=0)
    series = (counts > 0) & (2 * counts >= text[rows].sum(axis=0))
    if not series.any():
        raise DataError("has no column of numbers besides its dates.")
    return series


def _extent(grid: Grid, series: np.ndarray, dates: int | None, options: Options) -> tuple[int, int]:
    """Find the first and the last row of data."""
    kinds = grid.kinds[:, series]
    has_number = (kinds == CellKind.NUMBER).any(axis=1)
    has_text = (kinds >= CellKind.DATE).any(axis=1)
    if dates is None:
        data = (kinds != CellKind.EMPTY).any(axis=1) & ~has_text
        # A heading such as "nd" or "na" is not a missing value.
        data[0] &= has_number[0] or all(fold(cell) in ("nan", "") for cell in grid.cells[0, series])
    else:
        data = np.isin(grid.kinds[:, dates], (CellKind.DATE, CellKind.NUMBER))
    # A title may be a lone year or date. It is known by the row of names below it.
    wordy = has_text & ~has_number & ~data
    alone = ((grid.kinds != CellKind.EMPTY).sum(axis=1) == 1) & (grid.kinds.shape[1] > 1)
    surely = np.flatnonzero(data & ~alone & (has_number | ~has_text))
    above = np.flatnonzero(wordy[: surely[0] if len(surely) else 0])
    if len(above) or options.header:
        data[: 1 if options.header else above[-1]] = False
    rows = np.flatnonzero(data)
    if not len(rows):
        row = int(np.argmax(has_number))
        raise DataError(
            f"has no row of numbers without text among them: see {grid.place(row)}. Name the "
            "separator with separator= (--separator), or marks for missing values with missing= "
            "(--missing)."
        )
    if dates is None:
        # Without dates, text beside a number is a flaw in the data, and reported as one.
        malformed = ~data & (has_number | (~_is_note(grid) & (np.arange(len(data)) > rows[0])))
        headers = np.flatnonzero(wordy[: rows[0]])
        malformed[: 1 if options.header else headers[-1] + 1 if len(headers) else 0] = False
        rows = np.flatnonzero(data | malformed)
    return int(rows[0]), int(rows[-1])


def _is_note(grid: Grid) -> np.ndarray:
    """Mark the rows that could be a footnote. In a single column, one word is a bad value."""
    if grid.cells.shape[1] > 1:
        return np.ones(len(grid.cells), bool)
    return np.array([" " in as_text(cell) for cell in grid.cells[:, 0]])


def _realigned(head: Grid, body: Grid, dates: int | None) -> Grid:
    """Shift a header that is one cell short: R and pandas write no heading over row labels."""
    width = (~_absent(body.cells)).any(axis=0).sum()
    if width < 2 or not (dates == 0 or counts_rows(body.cells[:, 0])):
        return head
    cells, kinds = head.cells.copy(), head.kinds.copy()
    for row, line in enumerate(head.cells):
        short = line[width - 1] is None and all(line[: width - 1]) and not names_dates(line[0])
        # In a table of two columns such a row is more likely a title, unless it is the last.
        if short and (width > 2 or (row == len(cells) - 1 and " " not in line[0])):
            cells[row], kinds[row] = ["", *line[:-1]], np.roll(kinds[row], 1)
    return dataclasses.replace(head, cells=cells, kinds=kinds)


def _absent(cells: np.ndarray) -> np.ndarray:
    """Mark the cells that lie past the end of their line."""
    return cells == np.array(None)


def counts_rows(cells: np.ndarray) -> bool:
    """Tell whether a column only numbers the rows, from 0 or 1."""
    start = as_text(cells[0])
    return start in ("0", "1") and all(
        as_text(cell) == str(number) for number, cell in enumerate(cells, int(start))
    )


def _header(head: Grid, series: np.ndarray, dates: int | None, options: Options) -> int | None:
    """Choose the row above the data that looks most like the series' names."""
    if options.header is not None:
        return 0 if options.header else None
    rows = range(max(0, len(head.cells) - HEAD_ROWS), len(head.cells))
    scores = {row: score for row in rows if (score := _score(head, row, series, dates))}
    return max(scores, key=scores.__getitem__, default=None)


def _score(head: Grid, row: int, series: np.ndarray, dates: int | None) -> tuple[int, ...] | None:
    """Score a row as the header, by criteria in falling order of weight. None rules it out."""
    label = "" if dates is None else as_text(head.cells[row, dates])
    names = [as_text(cell) for cell in head.cells[row, series] if cell not in ("", None)]
    marked = names_dates(label) or bool(_CODES.fullmatch(fold(label)))
    worded = (head.kinds[row, series] != CellKind.NUMBER).all() and 2 * len(names) >= series.sum()
    if not names or not (marked or worded):
        return None
    width, spaced = series.sum() + (dates is not None), head.separator == SPACES
    # Prose that was split at its spaces has more words than the table has columns.
    surplus = max((head.kinds[row] != CellKind.EMPTY).sum() - width, 0) if spaced else 0
    describes = _METADATA.fullmatch(fold(label)) or all(_UNIT.fullmatch(fold(n)) for n in names)
    adjoins = head.lines[-1] - head.lines[row] == len(head.lines) - 1 - row
    # Rows of "key, value" come before a narrow table's header, and units after a wide one's.
    later_wins = spaced or (width <= 2 and (dates is None or label != ""))
    return (
        marked and surplus <= 2,
        len(names),
        -surplus,
        not describes,
        adjoins or not label,
        len(set(names)),
        not label,
        row if later_wins else -row,
    )


def _require_nothing_lost(outside: Grid, series: np.ndarray, dates: int | None) -> None:
    """Refuse to leave out a row of numbers, unless a word such as "Total" labels it."""
    if dates is None:
        return
    for row in np.flatnonzero((outside.kinds[:, series] == CellKind.NUMBER).any(axis=1)):
        label = as_text(outside.cells[row, dates])
        unlabelled = not label and not (outside.kinds[row] == CellKind.TEXT).any()
        if unlabelled or sum(map(str.isdigit, label)) > len(label) / 3:
            cause = f"{quote(label)} is not a date" if label else "the date is missing"
            raise DataError(f"{outside.place(row)}: {cause}. Mend the date, or delete the row.")


def _check_widths(
    body: Grid, header: np.ndarray | None, series: np.ndarray, options: Options
) -> None:
    """Refuse or warn of a row with too many or too few cells, whose numbers may be misplaced."""
    if header is not None:
        unnamed = _absent(header)
        for row in np.flatnonzero((body.kinds[:, unnamed] == CellKind.NUMBER).any(axis=1))[:1]:
            raise DataError(
                f"{body.place(row)} has more cells than the header has names. If numbers have "
                "decimal commas, put them in quotes or separate the cells with semicolons. If the "
                "header is another line, or there is none, say so with header= (--header)."
            )
    short = _absent(body.cells[:, series]).any(axis=1)
    for row in np.flatnonzero(short & (body.kinds[:, series] == CellKind.NUMBER).any(axis=1))[:1]:
        cause = f"{body.place(row)} has fewer cells than the table has columns"
        if body.separator == SPACES:
            raise DataError(f"{cause}. Between spaces, write a missing value as NaN.")
        options.warn(f"{cause}. The last ones are taken to be missing.")


def _without_underline(body: Grid, options: Options) -> Grid:
    """Drop a row of dashes under the header, which underlines it or stands for no units."""
    if set("".join(map(as_text, body.cells[0]))) != {"-"} or "-" in options.missing:
        return body
    options.warn(
        f"{body.place(0)} has only dashes and is skipped. If it stands for a period with no data, "
        "pass missing='-' (--missing)."
    )
    return body.rows(slice(1, None))


def _warn_of_gaps(body: Grid, empty_lines: np.ndarray, options: Options) -> None:
    """Warn of an empty row in an undated table, since it may stand for a period with no data."""
    if body.unit == "row" or body.cells.shape[1] == 1:
        gaps = body.lines[:-1][np.diff(body.lines) > 1] + 1
    else:
        gaps = empty_lines[(empty_lines > body.lines[0]) & (empty_lines < body.lines[-1])]
    if len(gaps):
        options.warn(
            f"{body.unit} {gaps[0]} is empty and is skipped. If it stands for a period with no "
            "data, write NaN in it."
        )
