"""Gaussian laws and linear systems of a few dimensions, one for each particle, on the last axis."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.filters.base import LOG_2PI
from pfjax.linalg.batched import apply_each, total
from pfjax.linalg.covariance import safe_sqrt

# A variance below this share of the one before conditioning is rounding error.
_SINGULAR = 1e-24


def identities(size: int, count: int) -> Float[Array, "size size count"]:
    return jnp.broadcast_to(jnp.eye(size)[:, :, None], (size, size, count))


def product(left: Float[Array, "n k #N"], right: Float[Array, "k m #N"]) -> Float[Array, "n m N"]:
    return total(left.swapaxes(0, 1)[:, :, None] * right[:, None])


def _eliminate(
    matrix: Float[Array, "n n N"], right: Float[Array, "n k N"], *, above: bool
) -> tuple[Float[Array, "n k N"], Float[Array, "n N"]]:
    """Gaussian elimination below the diagonal, or `above` it too: `right` after it, and the pivots.

    It does not pivot, so it is for positive definite matrices and those near the unit lower
    triangle.
    """
    index = jnp.arange(matrix.shape[0])

    def clear(parts: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        row, other_row = (jax.lax.dynamic_index_in_dim(part, k) for part in parts)
        column = jax.lax.dynamic_index_in_dim(parts[0], k, axis=1)
        cleared = (index != k if above else index > k)[:, None, None]
        factors = jnp.where(cleared, column / jax.lax.dynamic_index_in_dim(row, k, axis=1), 0.0)
        return (parts[0] - factors * row, parts[1] - factors * other_row), None

    if len(index) > 1:
        matrix, right = jax.lax.scan(clear, (matrix, right), index if above else index[:-1])[0]
    return right, total(matrix * np.eye(len(index))[:, :, None])


def solve(
    matrix: Float[Array, "n n N"], vector: Float[Array, "n N"]
) -> tuple[Float[Array, "n N"], Float[Array, " N"]]:
    """The solution and the determinant."""
    right, pivots = _eliminate(matrix, vector[:, None], above=True)
    return right[:, 0] / pivots, jnp.asarray(math.prod(pivots))


def invert(matrix: Float[Array, "n n N"]) -> Float[Array, "n n N"]:
    right, pivots = _eliminate(matrix, identities(*matrix.shape[1:]), above=True)
    return right / pivots[:, None]


class Normal(NamedTuple):
    """The law of `mean + root @ e`, with `e` standard normal. The root may be singular."""

    mean: Float[Array, "m N"]
    root: Float[Array, "m m N"]

    def draw(self, normals: Float[Array, "m N"]) -> Float[Array, "m N"]:
        return self.mean + apply_each(self.root, normals)


def standard(size: int, count: int) -> Normal:
    return Normal(jnp.zeros((size, count)), identities(size, count))


class GaussianFactor(NamedTuple):
    """The factor `exp(linear' z - z' precision z / 2)`."""

    linear: Float[Array, "m N"]
    precision: Float[Array, "m m #N"]

    def log(self, z: Float[Array, "m N"]) -> Float[Array, " N"]:
        return total(z * (self.linear - apply_each(self.precision, z) / 2))

    def of_standard(self) -> tuple[Normal, Float[Array, " N"]]:
        """The standard normal law times this factor, and the log of its integral."""
        size, count = self.linear.shape
        eye = identities(size, self.precision.shape[-1])
        # With `I + precision = L D L'`, elimination turns the identity into the inverse of `L`.
        inverse, pivots = _eliminate(eye + self.precision, eye, above=False)
        shrink = 1 / jnp.sqrt(pivots)
        inverse = inverse * shrink[:, None]
        root, whitened = inverse.swapaxes(0, 1), apply_each(inverse, self.linear)
        law = Normal(apply_each(root, whitened), jnp.broadcast_to(root, (size, size, count)))
        return law, total(whitened**2) / 2 + jnp.log(math.prod(shrink))


class Line(NamedTuple):
    """Residuals that are linear in the shocks: `target - slopes @ z`."""

    target: Float[Array, "p N"]
    slopes: Float[Array, "p m N"]

    def __call__(self, z: Float[Array, "m N"]) -> Float[Array, "p N"]:
        return self.target - apply_each(self.slopes, z)


class Conditioned(NamedTuple):
    law: Normal
    # The density with which the residuals were expected.
    log_density: Float[Array, " N"]
    # How the mean moved with each row's surprise.
    gains: Float[Array, "p m N"]


def condition(
    law: Normal, line: Line, variances: Float[Array, " p"], used: Bool[Array, " p"]
) -> Conditioned:
    """The law given that the rows `used` are independent errors with these variances.

    Potter's update acts on the root, so a variance may be zero and nothing is factorised.
    """

    def update(carry: tuple[Normal, Array], row: tuple) -> tuple[tuple[Normal, Array], Array]:
        (law, misfit), (target, slope, variance) = carry, row
        loading = total(law.root * slope[:, None])
        spread = total(loading**2) + variance
        weight = 1 / jnp.where(spread > _SINGULAR * total(slope**2), spread, jnp.nan)
        surprise = target - total(slope * law.mean)
        gain = apply_each(law.root, loading) * weight
        shrink = 1 / (1 + safe_sqrt(variance) * jnp.sqrt(weight))
        law = Normal(law.mean + gain * surprise, law.root - gain[:, None] * (shrink * loading))
        return (law, misfit + surprise**2 * weight - jnp.log(weight)), gain

    rows = (
        jnp.where(used[:, None], line.target, 0.0),
        jnp.where(used[:, None, None], line.slopes, 0.0),
        jnp.where(used, variances, 1.0),
    )
    (law, misfit), gains = jax.lax.scan(update, (law, jnp.zeros_like(law.mean[0])), rows)
    return Conditioned(law, -(misfit + jnp.sum(used) * LOG_2PI) / 2, gains)
