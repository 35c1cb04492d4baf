"""Gaussian importance densities for the latent `h`: its own law times one factor for each date.

The factors make `h` a Markov chain, found by a backward pass in information form. The chain is
written in the standard normal innovations of `h`, so their covariance may be singular, or zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.linalg import batched
from pfjax.linalg.batched import total
from pfjax.statespace.volatility_space import Process


class ImportanceParameters(NamedTuple):
    """The factor `exp(slope @ h - h @ curvature @ h / 2)`, the paper's `b` and `C`."""

    slope: Float[Array, "*dates k"]
    curvature: Float[Array, "*dates k k"]

    def log(self, h: Float[Array, "k N"]) -> Float[Array, " N"]:
        return total(h * (self.slope[:, None] - batched.shared(self.curvature, h) / 2))


class Density(NamedTuple):
    """For a standard normal `z`, date by date:

    innovation = offset + feedback @ h[t-1] + spread @ z
    h[t] = intercept + persistence * h[t-1] + root @ innovation
    """

    intercept: Float[Array, "*dates k"]
    persistence: Float[Array, "*dates k"]
    root: Float[Array, "*dates k k"]
    offset: Float[Array, "*dates k"]
    feedback: Float[Array, "*dates k k"]
    spread: Float[Array, "*dates k k"]
    log_det: Float[Array, "*dates"]
    # What the sites of this date and the later ones say of h[t-1].
    ahead: ImportanceParameters


class Draws(NamedTuple):
    h: Float[Array, "*dates k N"]
    innovations: Float[Array, "*dates k N"]
    # The log of the law of `h` over the importance density.
    log_ratio: Float[Array, "*dates N"]


def own_law(process: Process, periods: int) -> Density:
    """The density with no sites."""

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


def tilted(process: Process, sites: ImportanceParameters) -> Density:
    """The law of `h` times the sites, whose curvatures are positive semidefinite."""
    product, shared = batched.product, batched.shared

    def step(
        later: ImportanceParameters, row: tuple[Density, ImportanceParameters]
    ) -> tuple[ImportanceParameters, Density]:
        law, site = row
        curvature = later.curvature + site.curvature
        slope = later.slope + site.slope - shared(curvature, law.intercept)
        moved = product(law.root.T, curvature)
        whitener = batched.inverse_root(law.spread + product(moved, law.root))
        gain, pull = product(whitener, moved), shared(whitener, shared(law.root.T, slope))
        left = curvature - product(gain.T, gain)
        ahead = ImportanceParameters(
            law.persistence * (slope - shared(gain.T, pull)),
            jnp.outer(law.persistence, law.persistence) * (left + left.T) / 2,
        )
        return ahead, law._replace(
            offset=shared(whitener.T, pull),
            feedback=-product(whitener.T, gain) * law.persistence,
            spread=whitener.T,
            log_det=jnp.sum(jnp.log(batched.diagonal(whitener))),
            ahead=ahead,
        )

    last = jax.tree.map(lambda array: jnp.zeros_like(array[0]), sites)
    rows = own_law(process, sites.slope.shape[0]), sites
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), last, rows, reverse=True)[1]


def move(law: Density, previous: Float[Array, "k N"], normals: Float[Array, "k N"]) -> Draws:
    """One date of the chain."""
    innovations = law.offset[:, None] + batched.shared(law.feedback, previous)
    innovations += batched.shared(law.spread, normals)
    h = law.intercept[:, None] + law.persistence[:, None] * previous
    log_ratio = law.log_det + total(normals**2 - innovations**2) / 2
    return Draws(h + batched.shared(law.root, innovations), innovations, log_ratio)


def draw(density: Density, normals: Float[Array, "T k N"]) -> Draws:
    """Whole paths. Zero normals give the mean."""

    def step(previous: Array, row: tuple[Density, Array]) -> tuple[Array, Draws]:
        drawn = move(row[0], previous, row[1])
        return drawn.h, drawn

    first = jnp.zeros(normals.shape[1:])
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), first, (density, normals))[1]
