"""Covariance matrices that may be singular: their factors and their stationary values."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# A pivot below this share of its diagonal entry is rounding error: the row adds nothing new.
_RANK_TOLERANCE = 1e-13
# Doubling covers 2^steps periods, enough for a root of 1 - 1e-10.
_DOUBLING_STEPS = 40


def ldl(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """Unit lower-triangular `L` and `d >= 0` with `cov = L diag(d) L'`, for any rank."""
    size = cov.shape[0]
    if size == 0:
        return cov, jnp.zeros(0)
    index = jnp.arange(size)

    def eliminate(rest: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = rest[k, k]
        redundant = pivot <= _RANK_TOLERANCE * cov[k, k]
        below = jnp.where((index > k) & ~redundant, rest[:, k], 0.0)
        column = below / jnp.where(redundant, 1.0, pivot)
        return rest - jnp.outer(column, below), (column, jnp.where(redundant, 0.0, pivot))

    columns, pivots = jax.lax.scan(eliminate, cov, index)[1]
    return columns.T + jnp.eye(size), pivots


def safe_sqrt(variance: Array) -> Array:
    """A square root that is zero, with a zero derivative, where the variance is not positive."""
    zero = variance <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, variance)))


def covariance_root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower-triangular root of a covariance of any rank, smooth while the rank is constant."""
    lower, pivots = ldl(cov)
    return lower * safe_sqrt(pivots)


def _doubling(transition: Array, forcing: Array) -> Array:
    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        power, _, step = carry
        return (jnp.max(jnp.abs(power), initial=0.0) > 1e-10) & (step < _DOUBLING_STEPS)

    def double(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, total, step = carry
        return power @ power, total + power @ total @ power.T, step + 1

    power, total, _ = jax.lax.while_loop(unfinished, double, (transition, forcing, jnp.array(0)))
    return jnp.where(jnp.max(jnp.abs(power), initial=0.0) <= 1e-10, total, jnp.nan)


def stationary_covariance(
    transition: Float[Array, "n n"], forcing: Float[Array, "n n"]
) -> Float[Array, "n n"]:
    """The solution of `P = A P A' + Q`, or NaN if `A` has a root on or outside the unit circle.

    It is found by doubling and differentiated implicitly, to any order.
    """
    cov = jax.lax.custom_linear_solve(
        lambda p: p - transition @ p @ transition.T,
        forcing,
        solve=lambda _, q: _doubling(transition, q),
        transpose_solve=lambda _, q: _doubling(transition.T, q),
    )
    return (cov + cov.T) / 2
