"""Reads the other files that a .mod file names, such as its `mode_file`."""

import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pfjax.errors import ModelError
from pfjax.files.mat import read_mat
from pfjax.modfile.source import read_text

MAX_ITEMS = 10_000
_MAX_MAT_BYTES = 50_000_000
WRITES_MODEL = re.compile(
    r"\bset_(param|shock_stderr)_value\b|\bM_\.(params|Sigma_e)\s*(\([^=\n]{0,200}\))?\s*=(?!=)"
)


class Folder:
    """The files beside a model. What is read from them is kept, so that a saved run needs none.

    Args:
        path: The model's folder, or None to read only from `kept`.
        kept: The content of each file read so far, by name. It is added to in place.
    """

    def __init__(self, path: Path | None, kept: dict[str, Any]) -> None:
        self._path, self._kept = path, kept
        self._harmless: set[str] = set()

    def _read(self, name: str, reader: Callable[[Path], Any]) -> Any:
        if name not in self._kept and self._path is not None:
            self._kept[name] = reader(self._path / name.replace("\\", "/"))
        if name not in self._kept:
            raise ModelError(f"Cannot read {name}: there is no such file.")
        return self._kept[name]

    def text(self, name: str) -> str:
        return str(self._read(name, read_text))

    def vectors(self, name: str) -> dict[str, list[Any] | None]:
        """Read a .mat file's variables as lists, with None for any but a real scalar or vector."""
        return self._read(name if Path(name).suffix == ".mat" else f"{name}.mat", _read_mat)

    def sets_values(self, name: str) -> bool:
        """Tell whether the folder has a file `name`.m that sets parameters or variances."""
        file = f"{name}.m"
        if self._path is not None and file not in self._kept and file not in self._harmless:
            code = read_text(self._path / file) if os.path.isfile(self._path / file) else ""
            if WRITES_MODEL.search(re.sub("%.*", "", code)):
                self._kept[file] = True
            else:
                self._harmless.add(file)
        return file in self._kept


def _read_mat(path: Path) -> dict[str, list[Any] | None]:
    if not os.path.isfile(path):
        raise ModelError(f"Cannot read {path.name}: there is no such file.")
    if path.stat().st_size > _MAX_MAT_BYTES:
        raise ModelError(f"{path.name} is larger than the limit of {_MAX_MAT_BYTES:,} bytes.")
    try:
        arrays = read_mat(path.read_bytes(), _is_wanted)
        return {name: _items(name, array) for name, array in arrays.items()}
    except Exception:  # SciPy and h5py raise many kinds for a damaged file.
        raise ModelError(f"{path.name} is not a MATLAB file of version 4 to 7.3.") from None


def _is_wanted(name: str, shape: tuple[int, ...], kind: str) -> bool:
    size = math.prod(shape)
    if name == "parameter_names":
        return size <= 100 * MAX_ITEMS
    return kind in ("double", "logical") and 0 < size == max(shape) <= MAX_ITEMS


def _items(name: str, array: Any) -> list[Any] | None:
    if array is None or np.iscomplexobj(array):
        return None
    if name == "parameter_names":
        return ["".join(map(str, np.ravel(label))).strip() for label in array.flat]
    return [float(x) for x in array.flat]
