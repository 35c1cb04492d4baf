"""Reads the variables of MATLAB's .mat files, in versions 4 to 7.3."""

import io
import math
import struct
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Whether to load a variable, given its name, its shape and its MATLAB class, such as "double".
Wanted = Callable[[str, tuple[int, ...], str], bool]

# The limit on what a .mat file or a workbook unpacks to.
MAX_UNPACKED_BYTES = 250_000_000
_DEEPEST = 10
# The type code of a compressed variable in a file of version 7.
_COMPRESSED = 15


class Opaque(NamedTuple):
    """An object of a MATLAB class such as "datetime", "table" or "string", which is not read."""

    kind: str


class TooLargeError(ValueError):
    """A file unpacks to more than `MAX_UNPACKED_BYTES`. The arguments are its size and that."""


def read_mat(content: bytes, wanted: Wanted) -> dict[str, Any]:
    """Load the wanted variables of a .mat file.

    SciPy reads versions up to 7, and h5py reads version 7.3, which is HDF5. A damaged file can make
    either library raise an exception of any class, and the caller turns it into its own.

    Args:
        content: The whole file.
        wanted: Is asked about each variable before it is loaded, since a small file can declare a
            huge array. It may raise to refuse the file.

    Returns:
        Each variable by name, with None for one that was not loaded. Numbers are an array of two
        or more axes, text is an array with one string for each row, and cells are an array of
        objects. A single structure is a dict, and an object is `Opaque`.
    """
    if content.startswith(b"MATLAB 7.3"):
        import h5py

        with h5py.File(io.BytesIO(content), "r") as file:
            return _hdf5_group(file, wanted, 0)
    from scipy.io import loadmat, matlab, whosmat

    parts = [("", io.BytesIO(content))]
    if content.startswith(b"MATLAB"):
        _require_unpacked_size(content)
        # SciPy cannot list a file that has an object, so each variable becomes a file of its own.
        parts = [part for part in matlab.varmats_from_mat(parts[0][1]) if part[0]]
    variables: dict[str, Any] = {}
    for name, part in parts:
        if name == "None":
            for value in loadmat(part).values():
                if isinstance(value, matlab.MatlabOpaque):
                    variables[value["s0"].item().decode("latin-1")] = _plain(value, 0)
            continue
        listed = whosmat(part)
        chosen = [name for name, shape, kind in listed if wanted(name, shape, kind)]
        arrays = loadmat(part, variable_names=chosen) if chosen else {}
        variables |= {name: _plain(arrays.get(name), 0) for name, _, _ in listed}
    return variables


def _plain(value: Any, depth: int) -> Any:
    """Convert SciPy's structures to dicts, and its objects to `Opaque`."""
    from scipy.io.matlab import MatlabOpaque

    if not isinstance(value, np.ndarray) or depth > _DEEPEST:
        return None
    if isinstance(value, MatlabOpaque):
        return Opaque(value["s2"].item().decode("latin-1"))
    if fields := value.dtype.names:
        single = value.size == 1
        return {name: _plain(value[name].item(), depth + 1) for name in fields} if single else None
    if value.dtype == object:
        for index, entry in np.ndenumerate(value):
            value[index] = _plain(entry, depth + 1)
    return value


def _require_unpacked_size(content: bytes) -> None:
    """Refuse a file whose compressed variables unpack past the limit, without keeping them."""
    order = "<" if content[126:128] == b"IM" else ">"
    position, total = 128, 0
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(order + "II", content, position)
        position += 8 + size
        rest, unpacker = content[position - size : position], zlib.decompressobj()
        while kind == _COMPRESSED and rest and not unpacker.eof:
            total += len(unpacker.decompress(rest, 2**24))
            rest = unpacker.unconsumed_tail
            if total > MAX_UNPACKED_BYTES:
                raise TooLargeError(total, MAX_UNPACKED_BYTES)


def _hdf5_group(group: Any, wanted: Wanted, depth: int) -> dict[str, Any]:
    import h5py

    # Other links would reach into other files. "#refs#" holds the contents of the cells.
    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {n: _hdf5_item(n, group[n], wanted, depth) for n in names if not n.startswith("#")}


def _hdf5_item(name: str, item: Any, wanted: Wanted, depth: int) -> Any:
    """Load one variable of version 7.3, which stores each array transposed."""
    import h5py

    kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
    if "MATLAB_object_decode" in item.attrs or not _is_built_in(kind):
        # Its numbers are only a handle to the object.
        return Opaque(kind)
    if isinstance(item, h5py.Group):
        # A hard link can make a circle, so only two levels of structures are followed.
        is_wanted = kind == "struct" and depth < 2 and wanted(name, (1, 1), kind)
        return _hdf5_group(item, wanted, depth + 1) if is_wanted else None
    if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
        return None
    if item.attrs.get("MATLAB_empty"):
        # It holds its own shape, and no values.
        return np.zeros(0, str) if kind == "char" else np.zeros((0, 0))
    is_cell = kind == "cell" and depth < _DEEPEST
    # HDF5 unpacks whole chunks, and a chunk may be larger than its array.
    shape = max(item.shape, item.chunks or (0,), key=math.prod)[::-1]
    if item.ndim != 2 or not (is_cell or item.dtype.kind in "fiu") or not wanted(name, shape, kind):
        return None
    values = item[()].T
    if is_cell:
        for index, reference in np.ndenumerate(values):
            values[index] = _hdf5_item(name, item.file[reference], wanted, _DEEPEST)
    return np.array(["".join(map(chr, row)) for row in values]) if kind == "char" else values


def _is_built_in(kind: str) -> bool:
    plain = "double", "single", "logical", "char", "cell", "struct", "canonical empty"
    return kind in plain or kind.removeprefix("u").startswith("int")
