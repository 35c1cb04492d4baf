"""Reads a sheet of an xlsx or xls workbook as a grid of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from pfjax.data.limits import require_bytes, require_shape
from pfjax.data.options import Options, fold
from pfjax.data.tables.cells import Cell, CellKind, Grid
from pfjax.errors import DataError, suggest
from pfjax.files.mat import MAX_UNPACKED_BYTES

# The rows of each sheet by its name. They are generators, so an unused sheet is never read.
Sheets = dict[str, Iterator[Iterable[Any]]]

_RANGE = re.compile(r"([A-Z]{1,3})([1-9]\d{0,6})?:([A-Z]{1,3})([1-9]\d{0,6})?")
_FORMULA_WITHOUT_VALUE = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def workbook_grid(content: bytes, options: Options) -> Grid:
    """Read the sheet that `options` names, or else the first with three rows of numbers."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of each style and extension that it drops.
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets = _xlsx(content, options) if content.startswith(b"PK") else _xls(content)
            if options.sheet is not None:
                return _grid(sheets[_sheet_name(options.sheet, list(sheets))], options)
            fallback = None
            for rows in sheets.values():
                grid = _grid(rows, options)
                filled = (grid.kinds == CellKind.NUMBER).any(axis=1).sum()
                if filled > 2:
                    return grid
                if fallback is None or filled > fallback[0]:
                    fallback = filled, grid
    except DataError:
        raise
    except Exception as error:  # A damaged file raises anything, from three layers of libraries.
        raise DataError(
            f"is a damaged or protected workbook ({error}). Save it again, as xlsx or CSV."
        ) from None
    if fallback is None:
        raise DataError("has no sheets of cells.")
    return fallback[1]


def _xlsx(content: bytes, options: Options) -> Sheets:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(content))
    # zipfile stops each member at its declared size, so that size cannot be used to cheat.
    require_bytes(sum(member.file_size for member in archive.infolist()), MAX_UNPACKED_BYTES)
    if "xl/workbook.xml" not in archive.namelist():
        raise DataError(
            "is a zip archive, but no xlsx workbook. Unpack it, or save it as xlsx or CSV."
        )
    parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
    if any(_FORMULA_WITHOUT_VALUE.search(archive.read(name)) for name in parts):
        options.warn(
            "formulas with no stored value are read as missing. To compute them, open the "
            "workbook in a spreadsheet and save it."
        )
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Many programs declare a wrong size.
    return {sheet.title: sheet.values for sheet in book.worksheets}


def _xls(content: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, on_demand=True, ragged_rows=True, logfile=io.StringIO()
    )

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return cell.value

    def rows(name: str) -> Iterator[Iterable[Any]]:
        yield from (map(value, row) for row in book.sheet_by_name(name).get_rows())

    return {name: rows(name) for name in book.sheet_names()}


def _sheet_name(wanted: str | int, names: list[str]) -> str:
    for key in (str, fold):
        for name in names:
            if isinstance(wanted, str) and key(name) == key(wanted):
                return name
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise DataError(
        f"has no sheet {wanted!r}. Name one, or count from 1. " + suggest(str(wanted), names)
    )


def _grid(values: Iterable[Iterable[Any]], options: Options) -> Grid:
    first, last, columns = _window(options.cells)
    rows, width, scanned = {}, 0, 0
    for line, row in enumerate(values, 1):
        whole = list(row)
        scanned += len(whole)
        require_shape(max(line, scanned // 25), 1)  # Formatted empty cells also take time.
        if last is not None and line > last:
            break
        cells = [_cell(value) for value in whole[columns]]
        while cells and cells[-1] == "":
            cells.pop()
        if line >= first and cells:
            rows[line] = cells
            width = max(width, len(cells))
            require_shape(len(rows), width)
    return Grid.of(rows, options.missing)


def _window(cells: str | None) -> tuple[int, int | None, slice]:
    """Parse a range such as B2:D200 into its first row, its last row and its columns."""
    from openpyxl.utils import column_index_from_string as position

    if cells is None:
        return 1, None, slice(None)
    match = _RANGE.fullmatch(cells.replace("$", "").strip().upper())
    if not match:
        raise DataError(f"cells must be a range such as 'B2:D200', not {cells!r}.")
    left, top, right, bottom = match.groups()
    columns = slice(position(left) - 1, position(right))
    return int(top or 1), int(bottom) if bottom else None, columns


def _cell(value: Any) -> Cell:
    if value is None:
        return ""
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, datetime.timedelta):
        # A spreadsheet takes 1959:1 for 1959 hours and a minute.
        return "{}:{}".format(*divmod(round(value.total_seconds() / 60), 60))
    return str(value).strip()
