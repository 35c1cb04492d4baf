"""What users pass as `key=`: a JAX key or a whole-number seed, and by default None."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from pfjax.errors import PfjaxError

Key = PRNGKeyArray | int


def as_key(key: Any) -> PRNGKeyArray:
    """A typed JAX key, from one of either style or from a whole-number seed."""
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
    """For a result made of draws, where a default would silently repeat the same ones."""
    if key is None:
        raise PfjaxError(f"{reason}: pass a key, such as key=jax.random.key(0).")
    return as_key(key)


def key_or_zero(key: Key | None) -> PRNGKeyArray:
    """For an estimate, which a key changes only by its Monte Carlo error."""
    return as_key(0 if key is None else key)
