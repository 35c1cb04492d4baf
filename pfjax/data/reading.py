"""`read_data`, which recognises a file's format and passes it to the right reader."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from pfjax.data.formats.mat import is_mat_file, mat_variables, variables_table
from pfjax.data.formats.matlab_script import script_variables
from pfjax.data.formats.text import clean_text, text_grid
from pfjax.data.formats.workbooks import workbook_grid
from pfjax.data.limits import read_bytes
from pfjax.data.options import Options
from pfjax.data.tables.frames import to_frame
from pfjax.data.tables.layout import find_table
from pfjax.errors import DataError, suggest

# Dynare's `datafile` may leave out its suffix.
_SUFFIXES = (".m", ".mat", ".xlsx", ".xls", ".csv")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_FORMATS = {
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
    b"<stata_dta>": "a Stata file",
    b"<!doctype html": "a web page",
    b"<html": "a web page",
    b"<?xml": "an XML document",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}


def read_data(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    cells: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: int | None = None,
    names: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    missing: Sequence[str | float] = (),
    date_column: str | Literal[False] | None = None,
    dayfirst: bool | None = None,
    frequency: Literal["Y", "Q", "M", "W", "D"] | None = None,
    start: str | None = None,
) -> pd.DataFrame:
    r"""Read the time series in a file as a table of floats.

    It reads delimited and spaced text, xlsx, xls, .mat and Dynare's .m files, which are parsed and
    never run. It finds the header, the dates, the separator and the decimal mark by itself, and
    leaves out titles, metadata, footnotes and columns of text. So most files need no argument but
    their path. Where a file is ambiguous, the error names the argument that settles it.

    Args:
        path: The file. As in Dynare's `datafile`, its suffix may be left out.
        sheet: A workbook's sheet, by name or counted from 1. By default the first with a table.
        cells: A range of that sheet, such as "B2:D200".
        encoding: The encoding of a text file, such as "cp1251". UTF-8, UTF-16, UTF-32 and
            Windows-1252 are recognised without it.
        separator: The character between cells. " " stands for any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        header: The line that holds the names, counted from 1, or 0 if there is none.
        names: New names for all the series. With no header they are column1, column2 and so on.
        columns: The names of the series to read. By default, all of them.
        missing: Further marks for a missing value, such as "n.v." or -999.
        date_column: The name of the column of dates, or False to ignore all dates.
        dayfirst: Whether 1/3/1959 is the first of March.
        frequency: "Y", "Q", "M", "W" or "D": the periods that the dates stand for. In a file that
            stacks years, quarters and months, it chooses the rows to keep.
        start: The first period of a file with no dates, such as "1959Q1".

    Returns:
        A DataFrame with a column for each series, and NaN where a value is missing. If the file is
        dated, the index is a `PeriodIndex`, oldest first, in which a skipped date is a missing row.

    Raises:
        DataError: If the file is unreadable or ambiguous. The message names the line at fault.

    Example:
        >>> with open("gdp.csv", "w") as file:
        ...     print("Real GDP", "date;y", "1959Q1;1,5", "1959Q3;2,5", sep="\n", file=file)
        >>> pj.read_data("gdp.csv")
                  y
        period
        1959Q1  1.5
        1959Q2  NaN
        1959Q3  2.5
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_data takes a file's path, not {type(path).__name__}.")
    file = _existing(Path(path).expanduser())
    options = Options(
        file=str(file),
        sheet=sheet,
        cells=cells,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header=header,
        names=_listed(names),
        columns=_listed(columns),
        missing=_listed(missing) or (),
        date_column=date_column,
        dayfirst=dayfirst,
        frequency=frequency,
        start=start,
    )
    try:
        return _read(file, options)
    except DataError as error:
        raise DataError(f"{file}: {error}") from None


def _read(file: Path, options: Options) -> pd.DataFrame:
    content = read_bytes(file)
    if content.startswith(_WORKBOOKS):
        return to_frame(find_table(workbook_grid(content, options), options), options)
    for signature, name in _OTHER_FORMATS.items():
        if content[:100].lstrip().lower().startswith(signature.lower()):
            raise DataError(f"is {name}. Save the data as CSV or xlsx.")
    if is_mat_file(content, file):
        variables = mat_variables(content)
    elif file.suffix.lower() == ".m":
        variables = script_variables(clean_text(content, options.encoding), file.parent)
    else:
        grid = text_grid(clean_text(content, options.encoding), options)
        return to_frame(find_table(grid, options), options)
    table, first = variables_table(variables, options)
    return to_frame(table, dataclasses.replace(options, start=options.start or first))


def _existing(path: Path) -> Path:
    """Return the file that `path` names, with a suffix added if it needs one."""
    if os.path.exists(path) and not path.is_dir():
        return path
    found = [file for suffix in _SUFFIXES if os.path.isfile(file := Path(f"{path}{suffix}"))]
    if len(found) > 1:
        raise DataError(f"{path} may be {' or '.join(f.name for f in found)}. Add the suffix.")
    if found:
        return found[0]
    if os.path.isdir(path):
        raise DataError(f"{path} is a folder. Name a file in it.")
    near = suggest(path.name, os.listdir(path.parent)) if os.path.isdir(path.parent) else ""
    raise DataError(f"There is no file {path}. {near if near.startswith('Did') else ''}".strip())


def _listed(value: Any) -> list[Any] | None:
    if value is None:
        return None
    return [value] if isinstance(value, str | int | float) else list(value)
