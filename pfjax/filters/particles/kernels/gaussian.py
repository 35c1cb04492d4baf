"""Small Gaussian laws and their updates, one for each particle along the last axis."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pfjax.filters.base import LOG_2PI
from pfjax.linalg.batched import apply_each, eliminate, identities, total
from pfjax.linalg.covariance import safe_sqrt

# A variance below this share of the one before conditioning is rounding error.
_SINGULAR = 1e-24


class Normal(NamedTuple):
    """The law of `mean + root @ e`, with `e` standard normal. The root may be singular."""

    mean: Float[Array, "m N"]
    root: Float[Array, "m m N"]

    def draw(self, normals: Float[Array, "m N"]) -> Float[Array, "m N"]:
        return self.mean + apply_each(self.root, normals)


def standard(size: int, count: int) -> Normal:
    """Return the standard normal law of `size` variables, for `count` particles."""
    return Normal(jnp.zeros((size, count)), identities(size, count))


class GaussianFactor(NamedTuple):
    """The factor `exp(linear' z - z' precision z / 2)`."""

    linear: Float[Array, "m N"]
    precision: Float[Array, "m m #N"]

    def log(self, z: Float[Array, "m N"]) -> Float[Array, " N"]:
        return total(z * (self.linear - apply_each(self.precision, z) / 2))

    def of_standard(self) -> tuple[Normal, Float[Array, " N"]]:
        """Multiply the standard normal density by this factor.

        Returns:
            The normalised product N(P^-1 linear, P^-1), where P = I + precision, and the log of the
            product's integral.
        """
        size, count = self.linear.shape
        eye = identities(size, self.precision.shape[-1])
        # With `I + precision = L D L'`, elimination turns the identity into the inverse of `L`.
        inverse, pivots = eliminate(eye + self.precision, eye, above=False)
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
    """The result of `condition`.

    Attributes:
        law: The conditional law.
        log_density: The log-density of the rows used, under the law before conditioning.
        gains: Each row's Kalman gain, given the rows before it.
    """

    law: Normal
    log_density: Float[Array, " N"]
    gains: Float[Array, "p m N"]


def condition(
    law: Normal, line: Line, variances: Float[Array, " p"], used: Bool[Array, " p"]
) -> Conditioned:
    """Condition `z` on the observations `target = slopes @ z + error`, one row at a time.

    It is Potter's square-root form of the Kalman update, so a variance may be zero and no matrix
    is factorised.

    Args:
        law: The law of `z` before the observations.
        line: Their targets and slopes.
        variances: Those of the rows' independent errors.
        used: Which rows to condition on.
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
