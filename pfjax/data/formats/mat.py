"""Reads the variables of a MATLAB or Octave data file, and picks the series among them."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from pfjax.data.limits import require_bytes, require_shape
from pfjax.data.options import Options, fold
from pfjax.data.tables.cells import Grid
from pfjax.data.tables.date_columns import find_date_column
from pfjax.data.tables.dates import names_dates
from pfjax.data.tables.layout import Table
from pfjax.errors import DataError
from pfjax.files.mat import Opaque, TooLargeError, read_mat

# Each value is a matrix of floats, a string, a dict for a structure, `Opaque`, or None.
Variables = dict[str, Any]

_OCTAVE_TEXT = b"# Created by Octave"
_OCTAVE_VARIABLE = re.compile(r"^# name: (\w+)\n# type: (.+)\n((?:#.*\n)*)([^#]*)", re.MULTILINE)


def is_mat_file(content: bytes, file: Path) -> bool:
    # Version 4 has no signature, and `save -ascii` writes plain text under any suffix.
    binary = file.suffix.lower() == ".mat" and b"\0" in content[:20]
    return binary or content.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT", _OCTAVE_TEXT))


def mat_variables(content: bytes) -> Variables:
    """Read a file's real matrices, strings and structures."""
    return {name: _value(value) for name, value in loaded_variables(content).items()}


def loaded_variables(content: bytes) -> dict[str, Any]:
    """Read a file's variables as `read_mat` lays them out."""
    try:
        if content.startswith(_OCTAVE_TEXT):
            return _octave_text(content.decode("latin-1").replace("\r", ""))
        return _binary(content)
    except DataError:
        raise
    except TooLargeError as error:
        require_bytes(*error.args)
        raise
    except Exception as error:  # SciPy and h5py raise many kinds for a damaged file.
        raise DataError(f"is a damaged .mat file ({error}). Save it again with -v7.") from None


def variables_table(variables: Variables, options: Options) -> tuple[Table, str | None]:
    """Put the series among a file's variables side by side.

    Each vector is a series. If there is none but a vector of dates, each column of each matrix is
    one. A structure's fields count as variables.

    Returns:
        The table, and the first period if Dynare stored one in the variable `INIT__`.
    """
    variables = {
        field: part
        for name, value in variables.items()
        for field, part in (value if isinstance(value, dict) else {name: value}).items()
    }
    objects = [f"{name} ({x.kind})" for name, x in variables.items() if isinstance(x, Opaque)]
    arrays = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.size > 1 and not name.endswith("__")
    }
    series = {name: value.ravel() for name, value in arrays.items() if 1 in value.shape}
    if all(map(names_dates, series)):
        for name, matrix in arrays.items():
            if name not in series:
                require_shape(*matrix.shape)
                series |= {f"{name}{n}": column for n, column in enumerate(matrix.T, 1)}
    if not series:
        found = f" Its objects cannot be read: {', '.join(objects[:12])}." * bool(objects)
        raise DataError(
            f"has no vectors of numbers.{found} Save each series as a variable of its own."
        )
    if objects:
        options.warn(
            f"MATLAB's objects cannot be read, and are left out: {', '.join(objects[:12])}."
        )
    series = _of_one_length(series, options)
    require_shape(len(next(iter(series.values()))), len(series))
    rows = np.column_stack(list(series.values())).tolist()
    grid = Grid.of(dict(enumerate([list(series), *rows])))
    first = variables.get("INIT__")
    first = first if isinstance(first, str) and first not in ("1Y", "1") else None
    dates = None if first else find_date_column(grid, options)
    return Table(grid.rows(slice(1, None)), list(series), dates), first


def _of_one_length(series: dict[str, np.ndarray], options: Options) -> dict[str, np.ndarray]:
    """Keep the vectors of the commonest length, or of the length of those in `columns=`."""
    wanted = set(map(fold, options.columns or ()))
    asked = [name for name in series if fold(name) in wanted]
    lengths = Counter(len(series[name]) for name in asked or series).most_common(2)
    if len(lengths) > 1 and (asked or lengths[0][1] == lengths[1][1]):
        listed = ", ".join([f"{name} has {len(series[name])}" for name in asked or series][:12])
        raise DataError(
            f"its vectors differ in length: {listed}. Pad them with NaN, or pick some of one "
            "length with columns= (--columns)."
        )
    kept = {name: values for name, values in series.items() if len(values) == lengths[0][0]}
    left_out = [name for name in series if name not in kept and not names_dates(name)]
    if left_out and not asked:
        listed = ", ".join(left_out[:12])
        options.warn(f"vectors whose length is not {lengths[0][0]} are left out: {listed}.")
    return kept


def _binary(content: bytes) -> Variables:
    cells = 0

    def wanted(name: str, shape: tuple[int, ...], kind: str) -> bool:
        nonlocal cells
        # Cells, objects and sparse matrices hold no series, and can claim any size.
        plain = kind in ("double", "single", "logical", "char") or "int" in kind
        if not (plain or (kind == "struct" and shape == (1, 1))):
            return False
        cells += math.prod(shape)
        require_shape(cells // 10, 10)
        return True

    return read_mat(content, wanted)


def _value(array: Any) -> Any:
    """Convert a loaded array to a matrix of floats or a string, or to None if it is neither."""
    if isinstance(array, dict):
        return {name: _value(field) for name, field in array.items()}
    if not isinstance(array, np.ndarray):
        return array
    if array.dtype.kind == "U" and array.size == 1:
        return str(array.item())
    return array.astype(float) if array.dtype.kind in "fiub" and array.ndim == 2 else None


def _octave_text(text: str) -> Variables:
    """Read the matrices and strings in the text format that Octave's `save` writes by default."""
    variables: Variables = {}
    for name, kind, details, body in _OCTAVE_VARIABLE.findall(text):
        if kind.endswith("string"):
            variables[name] = np.array([body.strip()])
        elif kind == "matrix" and "# rows" in details and body.strip():
            rows = [line.replace("NA", "NaN").split() for line in body.strip().split("\n")]
            variables[name] = np.array(rows, dtype=float)
    return variables
