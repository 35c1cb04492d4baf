"""Resampling schemes. In each, a particle's expected number of copies is `N` times its weight.

Each takes weights, which need not sum to one, and uniform draws, and returns the ancestors'
indices.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Weights = Float[Array, " N"]
Ancestors = Int[Array, " count"]

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_BLOCK = 16


def prefix_sum(values: Float[Array, " N"]) -> Float[Array, " N"]:
    """Compute `cumsum` by products with a triangular matrix, which is faster on a CPU."""

    def within_rows(rows: Array) -> Array:
        # At its default precision a GPU keeps 10 bits of a float32, and so miscounts past 2,048.
        ones = np.triu(np.ones((rows.shape[-1],) * 2, rows.dtype))
        return jnp.matmul(rows, ones, precision="highest")

    count = values.shape[0]
    if count <= 2 * _BLOCK:
        return within_rows(values)
    within = within_rows(jnp.pad(values, (0, -count % _BLOCK)).reshape(-1, _BLOCK))
    totals = within[:, -1]
    return (within + (prefix_sum(totals) - totals)[:, None]).reshape(-1)[:count]


def _as_integers(whole: Float[Array, " N"]) -> Int[Array, " N"]:
    """Convert whole floats to integers without the slow range check of `astype`.

    Adding 2^52 leaves a whole number in the low bits of a float.
    """
    return jax.lax.bitcast_convert_type(whole + 2.0**52, jnp.int64).astype(jnp.int32)


def _owners(ends: Int[Array, " N"], count: int) -> Ancestors:
    """Find the particle in each of `count` slots, if particle `i` ends before slot `ends[i]`.

    Counting the ends up to each slot is five times faster than searching for it.
    """
    slots = jnp.zeros(count + 1, jnp.int32)
    ending = slots.at[jnp.clip(ends, 0, count)].add(1, **IN_BOUNDS)[:count]
    # Float32 counts exactly up to 2^24.
    passed = prefix_sum(ending.astype(jnp.float32 if ends.shape[0] <= 2**24 else jnp.float64))
    return jnp.minimum(passed.astype(jnp.int32), ends.shape[0] - 1)


def _search(weights: Weights, points: Float[Array, " N"]) -> Ancestors:
    """Invert the weights' distribution function at points in [0, 1)."""
    cumulative = prefix_sum(weights)
    found = jnp.searchsorted(cumulative, points * cumulative[-1], side="right")
    return jnp.minimum(found, weights.shape[0] - 1).astype(jnp.int32)


def systematic(weights: Weights, uniforms: Float[Array, " 1"], count: int = 0) -> Ancestors:
    """Choose ancestors by systematic resampling (Kitagawa, 1996).

    With cumulative normalised weights C and one uniform draw u, particle i gets
    floor(n C[i] + u) - floor(n C[i-1] + u) copies. That is n times its weight on average.

    Args:
        weights: The N weights, which need not sum to one.
        uniforms: An array that holds u.
        count: The number n of ancestors to return. It is N by default.

    Example:
        >>> weights, u = np.array([0.5, 0.25, 0.25]), np.array([0.3])
        >>> jax.jit(systematic, static_argnums=2)(weights, u, 4).tolist()
        [0, 0, 1, 2]
    """
    count = count or weights.shape[0]
    cumulative = prefix_sum(weights)
    ends = jnp.floor(cumulative * (count / cumulative[-1]) + uniforms[0])
    return _owners(_as_integers(ends), count)


def stratified(weights: Weights, uniforms: Float[Array, " N"]) -> Ancestors:
    """Choose ancestors by stratified resampling: one point in each of `N` equal strata."""
    return _search(weights, (jnp.arange(weights.shape[0]) + uniforms) / weights.shape[0])


def multinomial(weights: Weights, uniforms: Float[Array, " N"]) -> Ancestors:
    """Choose each ancestor independently, with a probability in proportion to its weight."""
    return _search(weights, uniforms)


def residual(weights: Weights, uniforms: Float[Array, " N"]) -> Ancestors:
    """Choose ancestors by residual resampling (Liu and Chen, 1998).

    Each particle gets the whole part of its expected number of copies. The remaining places are
    drawn independently, in proportion to the fractional parts.
    """
    count = weights.shape[0]
    expected = weights * (count / jnp.sum(weights))
    whole = jnp.floor(expected)
    ends = prefix_sum(whole).astype(jnp.int32)
    drawn = _search(expected - whole, uniforms)
    return jnp.where(jnp.arange(count) < ends[-1], _owners(ends, count), drawn)


SCHEMES: dict[str, Callable[[Weights, Array], Ancestors]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, residual, multinomial)
}
