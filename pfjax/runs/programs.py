"""Traced programs on disk, so that a later process need not trace them again.

JAX's cache finds compiled code by the program that it has just traced. Here the program itself is
found by all that decides it: pfjax's source, the libraries' versions, and the arguments' shapes and
static parts. A call with any part that cannot be described so is traced as usual.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pfjax
from pfjax.files.atomic import replacing
from pfjax.runtime.compiled_code import Recognised

# The command sets this variable. Python does not, since its user may have changed any function.
SWITCH = "PFJAX_KEEP_PROGRAMS"
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _UnknownError(Exception):
    """A static part may behave in ways that its description does not show."""


def call(function: Any, *arguments: Any) -> Any:
    """Call a jitted function that returns plain arrays, by its kept program if it can have one."""
    if os.environ.get(SWITCH) == "1" and (folder := _folder()):
        leaves, structure = jax.tree.flatten(arguments)
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            shapes = tuple(map(jax.typeof, leaves))
            if program := _program(function, structure, shapes, _surroundings(), folder):
                return program(*leaves)
    return function(*arguments)


def _folder() -> Path | None:
    """Find the programs' folder in JAX's cache, if that is local and JAX is on its usual device."""
    settings = jax.config.values
    cache = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    usable = cache and "://" not in str(cache) and not settings.get("jax_default_device")
    return Path(cache) / "programs" if usable else None


@functools.lru_cache(maxsize=8)
def _program(
    function: Any, structure: Any, shapes: tuple, surroundings: str, folder: Path
) -> Callable | None:
    """Read the program for these arguments, or else trace it and write it."""
    try:
        facts = function.__module__, function.__name__, _described(structure), shapes
    except _UnknownError:
        return None
    path = folder / hashlib.sha256(repr((surroundings, facts)).encode()).hexdigest()
    if not (content := _read(path)):
        flat = jax.jit(lambda *leaves: function(*structure.unflatten(leaves)))
        inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in shapes]
        content = jax.export.export(flat)(*inputs).serialize()
        # A cache that cannot be written only costs time.
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(path) as draft:
                draft.write_bytes(hashlib.sha256(content).digest() + content)
    return jax.jit(jax.export.deserialize(content).call)


def _read(path: Path) -> bytearray | None:
    """Return a file's program, unless the file is missing or damaged."""
    with contextlib.suppress(OSError):
        whole = path.read_bytes()
        if hashlib.sha256(content := whole[_CHECKSUM_BYTES:]).digest() == whole[:_CHECKSUM_BYTES]:
            return bytearray(content)
    return None


def _surroundings() -> str:
    """Describe the code that traces: pfjax's source, its libraries, and JAX's settings."""
    versions = [sys.modules[name].__version__ for name in _LIBRARIES]
    plain = [(name, x) for name, x in jax.config.values.items() if isinstance(x, int | float | str)]
    return repr((_source(), versions, jax.default_backend(), sorted(plain)))


@functools.cache
def _source() -> str:
    paths = sorted(Path(pfjax.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


if SWITCH in os.environ:
    # Files that change later in this process are not the ones that it has imported.
    _source()


def _described(value: Any) -> Any:
    """Turn a static part into nested plain values, whose `repr` is alike in every process."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str) or isinstance(value, np.generic):
        return value
    if kind.__module__ == "equinox._module._flatten":
        # Equinox's mark for a field that is not set.
        return kind.__qualname__
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return str(value.dtype), value.shape, value.tobytes()
    own = value if isinstance(value, type) else kind
    if own.__module__.partition(".")[0] not in ("pfjax", "builtins"):
        raise _UnknownError
    name = f"{own.__module__}.{own.__qualname__}"
    if own is value:
        return name
    if isinstance(value, Recognised) and value.identity:
        return name, value.identity
    if isinstance(value, tuple | list):
        return name, [_described(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, Recognised):
        return name, [_described(getattr(value, field.name)) for field in dataclasses.fields(value)]
    raise _UnknownError
