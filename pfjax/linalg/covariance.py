"""Factors and stationary values of covariance matrices that may be singular."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.linalg.sylvester import lyapunov

# A pivot below this share of its diagonal entry is rounding error: the row adds nothing new.
_RANK_TOLERANCE = 1e-13
# `smooth_root` adds the first share to each variance. Below the second share of the largest, it
# drops one.
_RIDGE, _ROUNDING = 1e-11, 1e-24


def ldl(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """Factor a covariance of any rank as `L diag(d) L'`.

    It is Cholesky's elimination without the square roots. A row that the earlier rows determine
    gets `d = 0`, where Cholesky's own method would give NaN.

    Args:
        cov: A symmetric positive semidefinite matrix.
    Returns:
        The unit lower-triangular `L`, and `d >= 0`.
    Example:
        >>> lower, d = ldl(jnp.array([[4.0, 2.0], [2.0, 1.0]]))
        >>> lower.tolist(), d.tolist()
        ([[1.0, 0.0], [0.5, 1.0]], [4.0, 0.0])
    """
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
    """Take a square root, with zero value and derivative where the variance is not positive."""
    zero = variance <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, variance)))


def covariance_root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Compute a lower-triangular `R` with `R R' = cov`, for a covariance of any rank.

    At full rank it is the Cholesky factor. It is differentiable wherever the rank is constant.
    """
    lower, pivots = ldl(cov)
    return lower * safe_sqrt(pivots)


def smooth_root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Compute a triangular root of a singular covariance, in which rounding error decides nothing.

    A variance that is only rounding error has random correlations, which would turn the root, and
    with it every draw. So its row is set to zero. A tiny ridge does the same for identities.
    """
    variances = jnp.diag(cov)
    real = variances > _ROUNDING * jnp.max(variances, initial=0.0)
    return covariance_root(jnp.outer(real, real) * (cov + _RIDGE * jnp.diag(variances)))


def stationary_covariance(
    transition: Float[Array, "n n"], forcing: Float[Array, "n n"]
) -> Float[Array, "n n"]:
    """Compute the stationary covariance of `s[t] = A s[t-1] + e[t]`, where `e` has covariance `Q`.

    It solves `P = A P A' + Q`, and is NaN if `A` has a root on or outside the unit circle.
    """
    cov = lyapunov(jnp.asarray(transition), forcing)
    return (cov + cov.T) / 2
