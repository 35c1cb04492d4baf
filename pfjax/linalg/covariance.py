"""Covariance matrices that may be singular: their factors and their stationary values."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.linalg.sylvester import lyapunov

# A pivot below this share of its diagonal entry is rounding error: the row adds nothing new.
_RANK_TOLERANCE = 1e-13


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


def stationary_covariance(
    transition: Float[Array, "n n"], forcing: Float[Array, "n n"]
) -> Float[Array, "n n"]:
    """Compute the stationary covariance of `s[t] = A s[t-1] + e[t]`, where `e` has covariance `Q`.

    It solves `P = A P A' + Q`, and is NaN if `A` has a root on or outside the unit circle.
    """
    cov = lyapunov(jnp.asarray(transition), forcing)
    return (cov + cov.T) / 2
