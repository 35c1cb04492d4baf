"""Reads the other files that a .mod file names: MATLAB code, saved variables and its mode."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pfjax.errors import ModelError
from pfjax.files.mat import read_mat
from pfjax.matlab import saved
from pfjax.matlab.errors import MatlabError
from pfjax.modfile.source import read_text

MAX_ITEMS = 10_000
# The most numbers that are kept of one file that MATLAB code loads.
MAX_LOADED = 200_000
_MAX_MAT_BYTES = 50_000_000


class Folder:
    """The files beside a model. What is read from them is kept, so that a saved run needs none.

    Args:
        model: The model's path.
        kept: The content of each file read so far, by name. It is added to in place.
        use_files: Whether to read from the disk, and not only from `kept`.

    Attributes:
        model: The model's name.
    """

    def __init__(self, model: Path, kept: dict[str, Any], *, use_files: bool) -> None:
        self.model, self._kept = model.stem, kept
        self._path = model.parent if use_files else None
        self.variables = functools.cache(self._variables)
        self._exists = functools.cache(lambda name: os.path.isfile(model.parent / name))

    def _read(self, name: str, reader: Callable[[Path], Any], key: str = "") -> Any:
        key = key or name
        if key not in self._kept and self._path is not None:
            self._kept[key] = reader(self._path / name.replace("\\", "/"))
        if key not in self._kept:
            raise ModelError(f"Cannot read {name}: there is no such file.")
        return self._kept[key]

    def text(self, name: str) -> str:
        return str(self._read(name, read_text))

    def vectors(self, name: str) -> dict[str, list[Any] | None]:
        """Read a .mat file's variables as lists, with None for any but a real scalar or vector."""
        return self._read(name if Path(name).suffix == ".mat" else f"{name}.mat", _read_vectors)

    def script(self, name: str) -> str | None:
        """Return the text of a .m file, or None if there is no such file."""
        if name not in self._kept and not (self._path and self._exists(name)):
            return None
        try:
            text = self._read(name, read_text)
        except ModelError as error:
            raise MatlabError(str(error).rstrip(".")) from None
        # A recipe of format 1 says only that the script sets the parameters.
        return text if isinstance(text, str) else "M_.params = code_that_was_not_saved;"

    def text_of_script(self, name: str) -> str | None:
        """Return the text of `name`.m, or None if there is none. A bad file's is a stand-in."""
        try:
            return self.script(f"{name}.m")
        except MatlabError:
            return "?"

    def _variables(self, name: str) -> Any:
        """Return the variables of a .mat file, or the matrix in a text file, for `load`."""
        try:
            if self._path is None and isinstance(self._kept.get(name), dict):
                # A recipe of format 1 kept the vectors alone.
                vectors = self._kept[name].items()
                if f"load {name}" not in self._kept:
                    return {key: saved.from_mat(key, np.array([items])) for key, items in vectors}
            return saved.from_json(self._read(name, _read_loaded, f"load {name}"))
        except ModelError as error:
            raise MatlabError(str(error).rstrip(".")) from None


def _read_mat(path: Path, wanted: Callable[[str, tuple[int, ...], str], bool]) -> dict[str, Any]:
    if not os.path.isfile(path):
        raise ModelError(f"Cannot read {path.name}: there is no such file.")
    if path.stat().st_size > _MAX_MAT_BYTES:
        raise ModelError(f"{path.name} is larger than the limit of {_MAX_MAT_BYTES:,} bytes.")
    try:
        return read_mat(path.read_bytes(), wanted)
    except Exception:  # SciPy and h5py raise many kinds for a damaged file.
        raise ModelError(f"{path.name} is not a MATLAB file of version 4 to 7.3.") from None


def _read_loaded(path: Path) -> Any:
    """Read what `load` would, in the form that a recipe keeps. The largest parts are left out."""
    if path.suffix.lower() != ".mat":
        loaded: Any = saved.from_text(read_text(path))
    else:
        arrays = _read_mat(path, lambda name, shape, kind: math.prod(shape) <= MAX_LOADED)
        loaded = {name: saved.from_mat(name, array) for name, array in arrays.items()}
    return saved.to_json(saved.within_size(loaded, MAX_LOADED))


def _read_vectors(path: Path) -> dict[str, list[Any] | None]:
    return {name: _items(name, array) for name, array in _read_mat(path, _is_vector).items()}


def _is_vector(name: str, shape: tuple[int, ...], kind: str) -> bool:
    size = math.prod(shape)
    if name == "parameter_names":
        return size <= 100 * MAX_ITEMS
    return kind in ("double", "logical") and 0 < size == max(shape) <= MAX_ITEMS


def _items(name: str, array: Any) -> list[Any] | None:
    if not isinstance(array, np.ndarray) or np.iscomplexobj(array):
        return None
    if name == "parameter_names":
        return ["".join(map(str, np.ravel(label))).strip() for label in array.flat]
    return [float(x) for x in array.flat]
