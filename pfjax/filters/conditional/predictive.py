"""Density forecasts from the particles' Kalman filters, scored against the later data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.filters.base import LOG_2PI, Data
from pfjax.filters.conditional import filtering, kalman, kernel
from pfjax.filters.conditional.filtering import Mixture
from pfjax.filters.conditional.forms import FEW, ConditionallyLinear
from pfjax.filters.particles import loop


class Scores(NamedTuple):
    """Each observable's forecast, and its scores, by horizon.

    Attributes:
        mean, sd: Those of the predictive distribution.
        log_density, probability: Its log-density and its distribution function at the outcome. They
            are NaN where there is no outcome.
        crps: The continuous ranked probability score of the outcome, or NaN.
    """

    mean: Float[Array, "*horizons p"]
    sd: Float[Array, "*horizons p"]
    log_density: Float[Array, "*horizons p"]
    probability: Float[Array, "*horizons p"]
    crps: Float[Array, "*horizons p"]


def scores(law: Mixture, outcome: Float[Array, " p"]) -> Scores:
    """Evaluate a predictive mixture at the outcome."""
    alive = law.weights > 0
    variance = jnp.where(alive, law.variance, 1.0)
    z = jnp.where(alive, outcome[:, None] - law.mean, 0.0) / jnp.sqrt(variance)
    logs = -(LOG_2PI + jnp.log(variance) + z**2) / 2
    log_density = jax.nn.logsumexp(logs, b=law.weights, axis=1)
    gaps = z * jnp.sqrt(variance)
    # Each particle is paired with one far from it in the order, and so seldom with its own copy.
    other, wider, weights = (
        jnp.roll(x, len(alive) // 2, -1) for x in (gaps, variance, law.weights)
    )
    pairs = law.weights * weights
    apart = _mean_size(gaps - other, variance + wider) @ pairs / jnp.sum(pairs)
    crps = _mean_size(gaps, variance) @ law.weights - apart / 2
    known = (log_density, jax.scipy.special.ndtr(z) @ law.weights, crps)
    moments = law.moments()
    return Scores(moments.mean, moments.sd, *(jnp.where(law.diffuse, jnp.nan, a) for a in known))


def _mean_size(mean: Array, variance: Array) -> Array:
    """Compute the expected absolute value of a normal variable."""
    z = mean / jnp.sqrt(2 * variance)
    return mean * jax.scipy.special.erf(z) + jnp.sqrt(2 * variance / jnp.pi) * jnp.exp(-(z**2))


def from_origin(
    form: ConditionallyLinear,
    y: Data,
    origin: Array,
    outcomes: Float[Array, "H p"],
    plan: loop.LoopSettings,
    key: PRNGKeyArray,
) -> Scores:
    """Forecast the `H` dates after row `origin` from the data up to it, and score the `outcomes`.

    Given a particle's path of `h` a forecast is normal, so only `h` is simulated. Matrices that
    vary stay as they are at the origin, since regressors are not known in advance.
    """
    periods = len(y)
    rows = jnp.arange(periods)
    sample = kalman.dates(form, jnp.where(rows[:, None] <= origin, y, jnp.nan))
    # Rows past the origin are run with no data, and so forecast.
    later = jnp.arange(periods + len(outcomes))
    dates = jax.tree.map(lambda a: a[jnp.minimum(later, origin)], sample)
    ahead = later > origin

    def unless_ahead(known: Array, unknown: Array) -> Array:
        return jnp.where(ahead.reshape(-1, *[1] * (known.ndim - 1)), unknown, known)

    dates = dates._replace(
        used=unless_ahead(dates.used, jnp.array(False)),
        pinned=jax.tree.map(unless_ahead, dates.pinned, dates.before),
        diffuse_before=unless_ahead(dates.diffuse_before, dates.diffuse_after),
    )
    targets = outcomes[jnp.clip(later - origin - 1, 0, len(outcomes) - 1)]
    dates = dates._replace(y=unless_ahead(dates.y, targets))

    def keep(step: loop.Step) -> Scores:
        return scores(filtering.predicted(form, step, variables=False), step.date[0].y)

    # With many log-variances, blind particles miss the high ones, and forecast too narrowly. Guided
    # ones look ahead only as far as the origin, since the later rows have no data.
    moves = kernel.fitted(form, dates) if form.size > FEW else kernel.bootstrap(form, dates)
    kept = loop.run(moves, plan, key, keep).kept
    return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, origin + 1, len(outcomes)), kept)
