"""The Gaussian importance density of `h`: its own density times one factor for each date.

The product is a Markov chain, found by a backward pass in information form. The chain is written
in the standard normal innovations of `h`, so the covariance of `h` may be singular, or zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.linalg import batched
from pfjax.linalg.batched import total
from pfjax.statespace.volatility_space import Process


class ImportanceParameters(NamedTuple):
    """The factor `exp(linear @ h - h @ curvature @ h / 2)`: Li and Koopman's `b` and `C`."""

    linear: Float[Array, "*dates k"]
    curvature: Float[Array, "*dates k k"]

    def log(self, h: Float[Array, "k N"]) -> Float[Array, " N"]:
        return total(h * (self.linear[:, None] - batched.shared(self.curvature, h) / 2))


class Density(NamedTuple):
    """The importance density as a Markov chain. At each date, for a standard normal `z`:

        innovation = offset + feedback @ h[t-1] + spread @ z
        h[t] = intercept + persistence * h[t-1] + root @ innovation

    Attributes:
        log_det: The log-determinant of `spread`.
        ahead: The expected product of this date's and the later factors, as a factor in h[t-1].
    """

    intercept: Float[Array, "*dates k"]
    persistence: Float[Array, "*dates k"]
    root: Float[Array, "*dates k k"]
    offset: Float[Array, "*dates k"]
    feedback: Float[Array, "*dates k k"]
    spread: Float[Array, "*dates k k"]
    log_det: Float[Array, "*dates"]
    ahead: ImportanceParameters


class Draws(NamedTuple):
    """Draws of `h` and its innovations, with the log of their own density over the proposal's."""

    h: Float[Array, "*dates k N"]
    innovations: Float[Array, "*dates k N"]
    log_ratio: Float[Array, "*dates N"]


def prior_law(process: Process, periods: int) -> Density:
    """Write the law of `h` itself as a `Density`, with no factors."""

    def dated(first: Array, later: Array) -> Array:
        return jnp.concatenate([first[None], jnp.broadcast_to(later, (periods - 1, *later.shape))])

    k = process.start.shape[0]
    vector, matrix = jnp.zeros((periods, k)), jnp.zeros((periods, k, k))
    return Density(
        intercept=dated(process.start, process.intercept),
        persistence=dated(vector[0], process.persistence),
        root=dated(process.start_root, process.root),
        offset=vector,
        feedback=matrix,
        spread=matrix + jnp.eye(k),
        log_det=jnp.zeros(periods),
        ahead=ImportanceParameters(vector, matrix),
    )


def from_factors(process: Process, factors: ImportanceParameters) -> Density:
    """Multiply the law of `h` by the factors, whose curvatures must be positive semidefinite."""
    product, shared = batched.product, batched.shared

    def step(
        later: ImportanceParameters, row: tuple[Density, ImportanceParameters]
    ) -> tuple[ImportanceParameters, Density]:
        law, factor = row
        curvature = later.curvature + factor.curvature
        linear = later.linear + factor.linear - shared(curvature, law.intercept)
        moved = product(law.root.T, curvature)
        whitener = batched.inverse_root(law.spread + product(moved, law.root))
        gain, whitened = product(whitener, moved), shared(whitener, shared(law.root.T, linear))
        left = curvature - product(gain.T, gain)
        ahead = ImportanceParameters(
            law.persistence * (linear - shared(gain.T, whitened)),
            jnp.outer(law.persistence, law.persistence) * (left + left.T) / 2,
        )
        return ahead, law._replace(
            offset=shared(whitener.T, whitened),
            feedback=-product(whitener.T, gain) * law.persistence,
            spread=whitener.T,
            log_det=jnp.sum(jnp.log(batched.diagonal(whitener))),
            ahead=ahead,
        )

    last = jax.tree.map(lambda array: jnp.zeros_like(array[0]), factors)
    rows = prior_law(process, factors.linear.shape[0]), factors
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), last, rows, reverse=True)[1]


def move(law: Density, previous: Float[Array, "k N"], normals: Float[Array, "k N"]) -> Draws:
    """Draw one date of the chain, given the previous `h`."""
    innovations = law.offset[:, None] + batched.shared(law.feedback, previous)
    innovations += batched.shared(law.spread, normals)
    h = law.intercept[:, None] + law.persistence[:, None] * previous
    log_ratio = law.log_det + total(normals**2 - innovations**2) / 2
    return Draws(h + batched.shared(law.root, innovations), innovations, log_ratio)


def draw(density: Density, normals: Float[Array, "T k N"]) -> Draws:
    """Draw whole paths from standard normal draws. Zeros give the mean path."""

    def step(previous: Array, row: tuple[Density, Array]) -> tuple[Array, Draws]:
        drawn = move(row[0], previous, row[1])
        return drawn.h, drawn

    first = jnp.zeros(normals.shape[1:])
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), first, (density, normals))[1]
