"""Importance sampling of whole paths of `h`, and the estimates made from its weights."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.filters.conditional import density, kalman
from pfjax.filters.conditional.density import Density, Draws, ImportanceParameters
from pfjax.filters.conditional.forms import ConditionallyLinear
from pfjax.filters.conditional.kalman import ConditionalInputs
from pfjax.filters.particles import draws, loop

# The numbers that one batch of paths may hold.
_BATCH_NUMBERS = 1_000_000


def weighted(
    form: ConditionallyLinear,
    sample: ConditionalInputs,
    chain: Density,
    normals: Float[Array, "T k N"],
) -> tuple[Draws, Float[Array, " N"]]:
    """Draw paths from the importance density, with the logs of `p(y | h) p(h) / q(h)`."""
    drawn = density.draw(chain, normals)
    return drawn, jnp.sum(kalman.terms(form, sample, drawn.h) + drawn.log_ratio, axis=0)


def log_mean(log_weights: Float[Array, " N"], *, paired: bool, corrected: bool) -> Array:
    """Estimate the log-likelihood by the log of the mean weight.

    Args:
        log_weights: One for each path.
        paired: Whether the second half are the antithetic partners of the first.
        corrected: Whether to add `var(w) / (2 n mean(w)^2)`, over the `n` independent weights or
            pairs, which removes the log's bias to second order (Durbin and Koopman, 1997).
    """
    scaled = loop.scaled(log_weights)
    weights = scaled.weights / jnp.mean(scaled.weights)
    independent = weights.reshape(2, -1).mean(axis=0) if paired else weights
    if not corrected or len(independent) < 2:
        return scaled.log_mean
    return scaled.log_mean + jnp.var(independent, ddof=1) / (2 * len(independent))


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Make standard normal draws as the particle filters do, which is faster than JAX's way."""
    return draws.normals(draws.seed_of(key), 0, shape)


def mirrored(normals: Float[Array, "T k N"]) -> Float[Array, "T k 2*N"]:
    """Append each draw's antithetic partner."""
    return jnp.concatenate([normals, -normals], axis=-1)


def in_batches(
    form: ConditionallyLinear,
    sample: ConditionalInputs,
    factors: ImportanceParameters,
    key: PRNGKeyArray,
    count: int,
    *,
    paths: bool,
) -> tuple[Draws | None, Float[Array, " count"]]:
    """Draw `count` independent log-weights in batches that fit in memory, with paths if asked."""
    chain, shape = density.from_factors(form.process, factors), factors.linear.shape
    batches = -(-count // max(1, _BATCH_NUMBERS // factors.linear.size))

    def batch(key: PRNGKeyArray) -> tuple[Draws | None, Array]:
        normals = normal(key, (*shape, -(-count // batches)))
        drawn, log_weights = weighted(form, sample, chain, normals)
        return drawn if paths else None, log_weights

    def joined(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :count]

    return jax.tree.map(joined, jax.lax.map(batch, jax.random.split(key, batches)))
