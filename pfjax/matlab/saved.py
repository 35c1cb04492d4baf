"""The variables of a .mat file as MATLAB's values, and as JSON for a saved run to keep."""

import io
import warnings
from typing import Any

import numpy as np

from pfjax.matlab.errors import MatlabError
from pfjax.matlab.values import Cell, Unknown, cells


def from_mat(name: str, array: Any, *, whole: bool = False) -> Any:
    """Convert a variable that `read_mat` gave, or a `whole` file. Other kinds become `Unknown`."""
    if isinstance(array, dict):
        return {key: from_mat(key if whole else f"{name}.{key}", x) for key, x in array.items()}
    if isinstance(array, np.ndarray):
        if array.dtype.kind == "U":
            return cells(map(str, array.flat)) if array.size > 1 else "".join(array.flat)
        if array.dtype.kind == "c" and (array := np.real_if_close(array)).dtype.kind == "c":
            return Unknown(f"{name} is loaded, but has complex numbers")
        if array.dtype.kind in "fiub" and array.ndim == 2:
            return array.astype(float)
        if array.dtype == object and array.ndim == 2:
            return cells((from_mat(name, x) for x in array.ravel("F")), array.shape)
    return Unknown(f"{name} is loaded, but is too large, or is of a kind that is not supported")


def from_text(text: str) -> np.ndarray:
    """Read a text file of numbers as `load` does."""
    try:
        with warnings.catch_warnings(action="error"):
            return np.loadtxt(io.StringIO(text.replace(",", " ")), comments=("%", "#"), ndmin=2)
    except (ValueError, UserWarning):
        raise MatlabError("a text file that is loaded is not a full table of numbers") from None


def size(value: Any) -> int:
    """Count the numbers and the characters in a loaded value."""
    if isinstance(value, dict | Cell):
        return 1 + sum(map(size, value.values() if isinstance(value, dict) else value.flat))
    return len(value) if isinstance(value, str) else getattr(value, "size", 1)


def within_size(value: Any, most: int) -> Any:
    """Make the largest parts of a loaded value unknown, until its size is at most `most`."""
    if size(value) <= most:
        return value
    if not isinstance(value, dict):
        return Unknown("a variable that is loaded is too large to keep with the model")
    kept = {}
    for left, name in enumerate(sorted(value, key=lambda name: size(value[name])), -len(value)):
        kept[name] = within_size(value[name], most // -left)
        most -= size(kept[name])
    return {name: kept[name] for name in value}


def to_json(value: Any) -> Any:
    """Turn a loaded value into lists and dicts."""
    if isinstance(value, Cell):
        return {"cells": list(map(to_json, value.ravel("F"))), "shape": value.shape}
    if isinstance(value, np.ndarray):
        return {"numbers": value.ravel("F").tolist(), "shape": value.shape}
    if isinstance(value, dict):
        return {"fields": {name: to_json(one) for name, one in value.items()}}
    return {"unknown": value.reason} if isinstance(value, Unknown) else value


def from_json(plain: Any) -> Any:
    """Invert `to_json`."""
    if isinstance(plain, str):
        return plain
    if "cells" in plain:
        return cells(map(from_json, plain["cells"]), tuple(plain["shape"]))
    if "numbers" in plain:
        return np.array(plain["numbers"], float).reshape(plain["shape"], order="F")
    if "fields" in plain:
        return {name: from_json(one) for name, one in plain["fields"].items()}
    return Unknown(str(plain["unknown"]))
