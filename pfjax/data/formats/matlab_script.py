"""Reads Dynare's .m data files, which assign arrays. They are read here, and never run."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from pfjax.data.formats.mat import Variables, is_mat_file, loaded_variables
from pfjax.data.formats.text import clean_text
from pfjax.data.formats.workbooks import workbook_grid
from pfjax.data.limits import MAX_CELLS, read_bytes, require_shape
from pfjax.data.options import Options
from pfjax.data.tables.cells import Grid
from pfjax.errors import DataError
from pfjax.matlab import saved, values
from pfjax.matlab.errors import MatlabError
from pfjax.matlab.evaluator import Evaluator
from pfjax.matlab.parser import parse

# Dynare keeps labels in variables such as NAMES__ and TEX__.
_LABEL = re.compile(r"(?!INIT__)\w+__\b")
_WORKBOOKS = "", ".xls", ".xlsx"


def script_variables(text: str, folder: Path) -> Variables:
    """Compute the variables that a script assigns. It may name files within its own `folder`.

    Example:
        >>> script_variables("x = [1 2; 3 4]; y = 10*x(:, end)';", Path())["y"]
        array([[20., 40.]])
    """
    files = _Files(folder)
    reader = files.reader
    reader.commands |= {"xlsread": files.xlsread, "csvread": files.csvread}
    try:
        code = parse(text)
        if not code.body and code.functions:
            raise MatlabError("it is a function, and Dynare needs a script", line=1)
        reader.read(code, [one for one in code.body if not _LABEL.match(one.text)])
    except MatlabError as error:
        raise DataError(
            f"{str(error).rstrip('. ')}. A .m file is read and never run, so it may use only a "
            "subset of MATLAB. Or run it yourself, and `save` a .mat file."
        ) from None
    found = {name: value for name, value in reader.state.variables.items() if value is not None}
    return {name: _plain(value) for name, value in found.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(field) for name, field in value.items()}
    if values.is_numeric(value):
        return value.astype(float)
    return value if isinstance(value, str) else None


class _Files:
    """The files in and below a script's folder, and the reader that they are charged to."""

    def __init__(self, folder: Path) -> None:
        self._folder, self.reader = folder, Evaluator(self)

    def _content(self, name: str) -> bytes:
        if not re.fullmatch(r"(\./)?\w[\w .()&+-]*(/\w[\w .()&+-]*)*", name):
            raise MatlabError("a script may name only the files within its own folder")
        try:
            content = read_bytes(self._folder / name)
        except DataError as error:
            raise MatlabError(f"{name} {error}") from None
        self.reader.budget.spend(cells=len(content) + MAX_CELLS // 10)
        return content

    def script(self, name: str) -> str | None:
        exists = os.path.isfile(self._folder / name)
        return self._as(name, lambda content: clean_text(content, None)) if exists else None

    def _as(self, name: str, convert: Any) -> Any:
        content = self._content(name)
        try:
            return convert(content)
        except DataError as error:
            raise MatlabError(f"{name} {error}") from None

    def variables(self, name: str) -> Any:
        def convert(content: bytes) -> Any:
            if is_mat_file(content, Path(name)):
                return saved.from_mat(name, loaded_variables(content), whole=True)
            return saved.from_text(clean_text(content, None))

        loaded = self._as(name, convert)
        self.reader.budget.spend(cells=saved.size(loaded))
        return loaded

    def csvread(self, reader: Evaluator, count: int, file: Any, *skipped: Any) -> list[Any]:
        """Compute `csvread`, with any numbers of first rows and columns to leave out."""
        rows, columns = (int(values.numbers(x).item()) for x in skipped or [values.scalar(0)] * 2)
        path = reader.paths(values.text(file))[0]
        lines = self._as(path, lambda content: clean_text(content, None)).splitlines()
        kept = (",".join(line.split(",")[columns:]) for line in lines[rows:])
        return [saved.from_text("\n".join(kept))]

    def xlsread(self, reader: Evaluator, count: int, file: Any, *where: Any) -> list[Any]:
        """Compute `xlsread`, which gives a block of the numbers and one of the text."""
        given = [x if isinstance(x, str) else int(values.numbers(x).item()) for x in where]
        cells = given.pop() if given[1:] or ":" in "".join(map(str, given)) else None
        (sheet,), stem = given or [1], reader.paths(values.text(file))[0]
        names = [stem + end for end in _WORKBOOKS if os.path.isfile(self._folder / (stem + end))]
        options = Options(stem, sheet=sheet or 1, cells=str(cells) if cells else None)
        grid = self._as([*names, stem][0], lambda content: workbook_grid(content, options))
        if any(re.fullmatch(r"\d{4}-\d\d-\d\d", str(cell)) for cell in grid.cells.flat):
            raise MatlabError("`xlsread` takes dates as numbers on some systems, and not on others")
        reader.budget.spend(cells=100 * grid.cells.size)
        numbers, words = _block(grid, float, np.nan), _block(grid, str, "")
        reader.budget.spend(cells=numbers.size + 10 * words.size)
        return [numbers.astype(float), words.view(values.Cell)]


def _block(grid: Grid, kind: type, filler: Any) -> np.ndarray:
    """Cut out the smallest rectangle of a sheet that has all its cells of one kind."""
    chosen = np.frompyfunc(lambda cell: isinstance(cell, kind) and cell != "", 1, 1)(grid.cells)
    rows, columns = np.nonzero(chosen)
    if not len(rows):
        return np.empty((0, 0), object)
    lines = grid.lines[rows]
    shape = int(np.ptp(lines)) + 1, int(np.ptp(columns)) + 1
    require_shape(*shape)
    block = np.full(shape, filler, object)
    block[lines - lines.min(), columns - columns.min()] = grid.cells[rows, columns]
    return block
