"""Digests by which a checkpoint or a saved run recognises its model, data and settings."""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from pfjax.runtime.devices import is_key


def digest(value: Any) -> str:
    """Hash arrays, text, containers and other pytrees by SHA-256, alike in every process.

    Of a pytree such as an Equinox module or a NumPyro distribution, it reads only the type and the
    leaves. Pass its `repr` too if its static fields matter.
    """
    if isinstance(value, Mapping):
        parts = [f"{name}={digest(value[name])}" for name in sorted(value)]
    elif isinstance(value, tuple | list):
        parts = [digest(item) for item in value]
    elif isinstance(value, np.ndarray | np.generic | jax.Array | int | float):
        array = as_numbers(value)
        parts = [str(array.shape), array.astype(np.float64).tobytes().hex()]
    elif hasattr(value, "gather_pytree_data_fields"):
        # NumPyro lists a distribution's fields from a set, whose order differs between processes.
        fields = {name: vars(value).get(name) for name in value.gather_pytree_data_fields()}
        parts = [type(value).__name__, digest(fields)]
    elif jax.tree.structure(value).num_nodes > 1:  # type: ignore[attr-defined]
        parts = [type(value).__name__, digest(jax.tree.leaves(value))]
    else:
        parts = [getattr(value, "__qualname__", None) or repr(value)]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def as_numbers(leaf: Any) -> np.ndarray:
    """Convert an array to NumPy, and a random key to its raw numbers."""
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
