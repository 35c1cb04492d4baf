"""Reads the variables of MATLAB's .mat files, in versions 4 to 7.3."""

import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np

# Whether to load a variable, given its name, its shape and its MATLAB class, such as "double".
Wanted = Callable[[str, tuple[int, ...], str], bool]


def read_mat(content: bytes, wanted: Wanted) -> dict[str, Any]:
    """Load the wanted variables of a .mat file, as `scipy.io.loadmat` lays them out.

    SciPy reads versions up to 7, and h5py reads version 7.3, which is HDF5. From the latter come
    only real matrices, text, and cell arrays of those. A damaged file can make either library
    raise an exception of any class, and the caller turns it into its own.

    Args:
        content: The whole file.
        wanted: Is asked about each variable before it is loaded, since a small file can declare a
            huge array. It may raise to refuse the file.

    Returns:
        Each variable by name, with None for one that was not loaded. Numbers are an array of two
        or more axes, and text is an array with one string for each row.
    """
    if content.startswith(b"MATLAB 7.3"):
        import h5py

        with h5py.File(io.BytesIO(content), "r") as file:
            # Other links would reach into other files. "#refs#" holds the contents of the cells.
            names = [n for n in file if isinstance(file.get(n, getlink=True), h5py.HardLink)]
            return {n: _hdf5_array(n, file[n], wanted) for n in names if not n.startswith("#")}
    from scipy.io import loadmat, whosmat

    listed = whosmat(io.BytesIO(content))
    chosen = [name for name, shape, kind in listed if wanted(name, shape, kind)]
    arrays = loadmat(io.BytesIO(content), variable_names=chosen) if chosen else {}
    return {name: arrays.get(name) for name, _, _ in listed}


def _hdf5_array(name: str, item: Any, wanted: Wanted, *, in_cell: bool = False) -> Any:
    """Load one variable of version 7.3, which stores each array transposed."""
    import h5py

    if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual or item.ndim != 2:
        return None
    kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
    is_cell = kind == "cell" and not in_cell
    # HDF5 unpacks whole chunks, and a chunk may be larger than its array.
    shape = max(item.shape, item.chunks or (0,), key=math.prod)[::-1]
    if not (is_cell or item.dtype.kind in "fiu") or not wanted(name, shape, kind):
        return None
    values = item[()].T
    if is_cell:
        for index, reference in np.ndenumerate(values):
            values[index] = _hdf5_array(name, item.file[reference], wanted, in_cell=True)
    return np.array(["".join(map(chr, row)) for row in values]) if kind == "char" else values
