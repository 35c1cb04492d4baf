"""Smoothing given draws of `h`: a Kalman smoother for each draw gives the states and the shocks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.filters.base import Data, MeanAndSd, Smoothed
from pfjax.filters.conditional.density import Draws
from pfjax.filters.conditional.forms import ConditionallyLinear
from pfjax.filters.kalman import smoothing as kalman
from pfjax.filters.particles.smoothing import effective_count
from pfjax.linalg.covariance import safe_sqrt
from pfjax.statespace.paths import Paths

# The numbers that the smoothers at work at once may hold.
_BATCH_NUMBERS = 4_000_000


def smoothed(form: ConditionallyLinear, y: Data, drawn: Draws, key: PRNGKeyArray) -> Smoothed:
    """Average the Kalman smoothers of the draws of `h`, by the law of total variance."""
    each = _each(form, y, lambda h: kalman.smoothed(form.given(h), y), drawn.h)
    variables, volatility = (_moments(one, 0.0) for one in jax.vmap(form.extras)(drawn.h))
    shocks = _moments(each.shocks.mean, each.shocks.sd)
    if form.has_extra_shocks:
        later = _moments(_later(drawn, jnp.zeros_like(drawn.h[0])), 0.0)
        shocks = _beside(shocks, MeanAndSd(later.mean, later.sd.at[-1].set(1.0)))
    variables = _beside(_moments(each.variables.mean, each.variables.sd), variables)
    errors = _moments(each.errors.mean, each.errors.sd)
    distinct = effective_count(drawn.innovations[0, 0])
    return Smoothed(variables, shocks, errors, volatility, paths(form, y, drawn, key), distinct)


def paths(form: ConditionallyLinear, y: Data, drawn: Draws, key: PRNGKeyArray) -> Paths:
    """Complete each path of `h` with one draw of the states and the shocks, given the data."""
    linear_key, last_key = jax.random.split(key)

    def one(h: Array, index: Array) -> Paths:
        path = kalman.draw(form.given(h), y, jax.random.fold_in(linear_key, index), 1)
        return jax.tree.map(lambda array: array[..., 0], path)

    linear = _each(form, y, one, drawn.h, jnp.arange(drawn.h.shape[-1]))
    later = _later(drawn, jax.random.normal(last_key, drawn.h.shape[1:]))
    return form.as_paths(linear, drawn.h, later)


def _later(drawn: Draws, last: Float[Array, "k N"]) -> Float[Array, "T k N"]:
    """Return the innovations of `h[t+1]`. No data bear on the last, which the caller supplies."""
    return jnp.concatenate([drawn.innovations[1:], last[None]])


def _each(form: ConditionallyLinear, y: Array, function: Callable[..., Any], *arrays: Array) -> Any:
    """Map a function over the last axis, in batches of one size so that it is compiled once."""
    count = arrays[0].shape[-1]
    rows = y.shape[1] + form.linear.initial.mean.shape[0] + form.linear.shocks.size
    batches = -(-count // max(1, _BATCH_NUMBERS // (len(y) * rows**2)))
    index = (jnp.arange(batches * -(-count // batches)) % count).reshape(batches, -1)
    results = jax.lax.map(jax.vmap(lambda i: function(*(a[..., i] for a in arrays))), index)
    return jax.tree.map(
        lambda a: jnp.moveaxis(a.reshape(index.size, *a.shape[2:])[:count], 0, -1), results
    )


def _moments(means: Float[Array, "T v N"], sds: Array | float) -> MeanAndSd:
    mean = jnp.mean(means, axis=-1)
    return MeanAndSd(mean, safe_sqrt(jnp.mean(sds**2 + (means - mean[..., None]) ** 2, axis=-1)))


def _beside(left: MeanAndSd, right: MeanAndSd) -> MeanAndSd:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), left, right)
