"""The particle smoother: joint draws of whole histories, pooled from independent filters.

A model has more states than shocks, so it has no transition density and backward simulation does
not apply. The ancestries of one filter share few ancestors at the first date. So several
independent filters are run, and weighted by their likelihood estimates, which gives a valid
importance sample (Andrieu, Doucet and Holenstein, 2010).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from pfjax.filters.particles.loop import Keep, LoopSettings, ParticleKernel, run, scaled, take
from pfjax.filters.particles.resampling import systematic

_DRAWS_A_FILTER, _MOST_FILTERS = 8, 128


class Histories(NamedTuple):
    """Equally likely histories along the last axis, in random order. NaN if no filter survived."""

    start: PyTree
    dates: PyTree
    # The effective number of different histories at the first date.
    distinct: Float[Array, ""]
    # The log of the mean of the filters' likelihoods.
    log_likelihood: Float[Array, ""]


def histories(
    kernel: ParticleKernel,
    plan: LoopSettings,
    key: PRNGKeyArray,
    draws: int,
    keep: Keep,
    filters: int = 0,
) -> Histories:
    """Draw equally weighted histories given all the data.

    Args:
        kernel, plan: Those of each filter.
        key: The key from which the filters' keys are split.
        draws: The number of histories.
        keep: A function that gives what a history holds of a date, for all particles.
        filters: Their number. By default there is one for every 8 histories, up to 128.
    """
    filters = filters or min(max(draws // _DRAWS_A_FILTER, 1), _MOST_FILTERS)
    # A filter with a high estimate gets more than its share of the draws.
    each = min(draws, 3 * -(-draws // filters))

    def one(key: PRNGKeyArray) -> tuple[Array, Array, tuple[PyTree, PyTree]]:
        run_key, pick_key = jax.random.split(key)
        result = run(kernel, plan, run_key, lambda step: (step.ancestors, keep(step)))
        weights = scaled(result.last.log_weights).weights
        chosen = systematic(weights, jax.random.uniform(pick_key, (1,)), each)

        def back(chosen: Array, date: tuple[Array, PyTree]) -> tuple[Array, tuple]:
            return date[0][chosen], (chosen, take(date[1], chosen))

        roots, (lines, dates) = jax.lax.scan(back, chosen, result.kept, reverse=True)
        return result.log_likelihood, lines[0], (take(result.first.particles, roots), dates)

    filter_key, pick_key, order_key = jax.random.split(key, 3)
    estimates, firsts, pooled = jax.lax.map(one, jax.random.split(filter_key, filters))
    pool = scaled(jnp.repeat(estimates, each))
    chosen = systematic(pool.weights, jax.random.uniform(pick_key, (1,)), draws)
    chosen = jax.random.permutation(order_key, chosen)

    def pick(array: Array) -> Array:
        merged = jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], filters * each)
        return jnp.where(pool.ess > 0, merged[..., chosen], jnp.nan)

    labels = (firsts + plan.particles * jnp.arange(filters)[:, None]).ravel()[chosen]
    distinct, (start, dates) = effective_count(labels), jax.tree.map(pick, pooled)
    return Histories(start, dates, distinct, pool.log_mean)


def effective_count(labels: Array) -> Float[Array, ""]:
    """Compute the effective number of different labels: one over the sum of squared shares."""
    labels = jnp.sort(labels)
    copies = jnp.searchsorted(labels, labels, side="right") - jnp.searchsorted(labels, labels)
    return len(labels) / jnp.mean(copies, dtype=float)
