"""Random keys: what users may pass as `key=`, and keys as plain numbers that NumPy can hold."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from pfjax.errors import PfjaxError

Key = PRNGKeyArray | int


def as_key(key: Any) -> PRNGKeyArray:
    """Make a typed JAX key from a typed key, a legacy `PRNGKey` array or a whole-number seed."""
    if hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.shape:
        return key
    if getattr(key, "shape", None) == (2,) and key.dtype == jnp.uint32:
        return jax.random.wrap_key_data(key)
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return jax.random.key(int(key))
    raise PfjaxError(
        f"key must be one JAX key, such as jax.random.key(0), or a whole number, not {key!r}."
    )


def required_key(key: Key | None, reason: str) -> PRNGKeyArray:
    """Convert `key`, and refuse None with a message that starts with `reason`.

    Use it for a result that is made of draws, where a default would silently repeat the same ones.
    """
    if key is None:
        raise PfjaxError(f"{reason}: pass a key, such as key=jax.random.key(0).")
    return as_key(key)


def key_or_zero(key: Key | None) -> PRNGKeyArray:
    """Convert `key`, taking None as the seed 0.

    Use it for an estimate, which the key changes only by its Monte Carlo error.
    """
    return as_key(0 if key is None else key)


def seeds(generator: np.random.Generator, count: int) -> np.ndarray:
    """Draw `count` seeds without calling JAX. Each is a row of two 32-bit numbers."""
    return generator.integers(2**32, size=(count, 2), dtype=np.uint32)


def key_of(seed: Any) -> PRNGKeyArray:
    """Make a JAX key from one row of `seeds`."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def generator_of(key: PRNGKeyArray, *labels: int) -> np.random.Generator:
    """Make a NumPy generator that depends only on `key` and on `labels`, which name its purpose."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)), *labels])
