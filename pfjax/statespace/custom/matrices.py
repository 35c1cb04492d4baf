"""The matrices that a `LinearModel` takes: their names, shapes and defaults."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from pfjax.errors import ModelError, suggest

# The names are those of statsmodels, but for `shock_scale`.
AXES = {
    "design": ("observables", "states"),
    "obs_intercept": ("observables",),
    "obs_cov": ("observables", "observables"),
    "transition": ("states", "states"),
    "state_intercept": ("states",),
    "selection": ("states", "disturbances"),
    "state_cov": ("disturbances", "disturbances"),
    "shock_scale": ("disturbances",),
    "initial_state": ("states",),
    "initial_state_cov": ("states", "states"),
}
COVARIANCES = ("obs_cov", "state_cov", "initial_state_cov")
_REQUIRED = ("design", "transition", "state_cov")


def as_arrays(given: Any) -> dict[str, Array]:
    """What the user's function returned, as float arrays under known names."""
    if not isinstance(given, Mapping):
        raise ModelError(
            "The function of a LinearModel must return a dict from names to matrices, such as "
            f"{{'design': ..., 'transition': ..., 'state_cov': ...}}, not {type(given).__name__}."
        )
    for name in given:
        if name not in AXES:
            raise ModelError(f"A LinearModel has no matrix {name!r}. " + suggest(name, AXES))
    for name in _REQUIRED:
        if name not in given:
            raise ModelError(f"A LinearModel needs the matrix {name!r}. Add it to the dict.")
    return {name: float_array(name, value) for name, value in given.items()}


def completed(arrays: Mapping[str, Array], sizes: Mapping[str, int]) -> dict[str, Array]:
    """The matrices in their full shapes, with defaults for those left out."""
    if "selection" not in arrays and sizes["states"] != sizes["disturbances"]:
        raise ModelError(
            f"With {sizes['states']} states and {sizes['disturbances']} disturbances, give the "
            "matrix 'selection', which says how each disturbance moves each state."
        )
    full = {
        name: jnp.zeros([sizes[axis] for axis in axes])
        for name, axes in AXES.items()
        if name != "shock_scale"
    }
    full["selection"] = jnp.eye(sizes["states"], sizes["disturbances"])
    return full | {name: _shaped(name, array, sizes) for name, array in arrays.items()}


def float_array(name: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The matrix {name!r} is not an array of numbers: {error}") from None
    if jnp.iscomplexobj(array):
        raise ModelError(f"The matrix {name!r} is complex. Give real numbers.")
    return array.astype(float)


def _shaped(name: str, array: Array, sizes: Mapping[str, int]) -> Array:
    shape = tuple(sizes[axis] for axis in AXES[name])
    # A number stands for a 1 x 1 matrix, and a list for a matrix of one row.
    padded = array.reshape((1,) * (len(shape) - array.ndim) + array.shape)
    may_vary = not name.startswith("initial")
    if padded.shape == shape or (may_vary and padded.shape[1:] == shape and len(padded)):
        return padded
    raise ModelError(
        f"The matrix {name!r} has the shape {array.shape}, but needs {shape}: "
        + " by ".join(AXES[name])
        + (". If it varies over time, put the axis of dates first." if may_vary else ".")
    )
