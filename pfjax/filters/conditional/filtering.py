"""Filtered and predicted distributions, as mixtures of the particles' Kalman filters.

These particles follow the law of `h` itself, since guided ones depend on the later data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pfjax.filters.base import Data, Filtered, MeanAndSd, Randomness
from pfjax.filters.conditional import kalman, kernel
from pfjax.filters.conditional.forms import ConditionallyLinear
from pfjax.filters.kalman.update import Map
from pfjax.filters.particles import loop
from pfjax.filters.particles.loop import Keep, LoopSettings
from pfjax.filters.particles.resampling import systematic
from pfjax.linalg import batched
from pfjax.linalg.batched import total
from pfjax.linalg.covariance import safe_sqrt


class Mixture(NamedTuple):
    """A mixture of normals for each of some quantities, with one component for each particle."""

    weights: Float[Array, " N"]
    mean: Float[Array, "v N"]
    variance: Float[Array, "v N"]
    diffuse: Bool[Array, " v"]

    def moments(self) -> MeanAndSd:
        """Compute the mixture's means and s.d., by the law of total variance."""
        alive = self.weights > 0
        means, variances = jnp.where(alive, self.mean, 0.0), jnp.where(alive, self.variance, 0.0)
        mean = means @ self.weights
        sd = safe_sqrt((variances + (means - mean[:, None]) ** 2) @ self.weights)
        return MeanAndSd(mean, jnp.where(self.diffuse, jnp.inf, sd))

    def extended(self, known: Float[Array, "j N"]) -> "Mixture":
        """Append quantities that each particle knows exactly."""
        variance = jnp.pad(self.variance, ((0, len(known)), (0, 0)))
        diffuse = jnp.pad(self.diffuse, (0, len(known)))
        return Mixture(self.weights, jnp.concatenate([self.mean, known]), variance, diffuse)


def normalised(log_weights: Float[Array, " N"]) -> Float[Array, " N"]:
    weights = loop.scaled(log_weights).weights
    return weights / jnp.sum(weights)


def rows_given_state(
    form: ConditionallyLinear, state: kalman.State, h: Float[Array, "k N"], t: Array, rows: Map
) -> tuple[Float[Array, "q N"], Float[Array, "q N"], Float[Array, "n+m q N"]]:
    """Compute some rows' means and variances, and the covariance of `(s[t-1], u[t])` with them."""
    mean, covariances = kalman.predict(form, state, h, t, rows)
    variance = total(rows.loading.T[..., None] * covariances)
    return mean, variance + jnp.diagonal(rows.noise)[:, None], covariances


def predicted(form: ConditionallyLinear, step: loop.Step, *, variables: bool) -> Mixture:
    """Compute the law of the variables, or else of the observables, given the earlier data."""
    date, (before, drawn, *_) = step.date[0], step.record
    series, state = date.y.shape[0], before.particles.state
    chosen = slice(series + len(state.mean), None) if variables else slice(series)
    rows = kalman.part(date.before, chosen)
    mean, variance, _ = rows_given_state(form, state, drawn.h, date.t, rows)
    mixture = Mixture(normalised(before.log_weights), mean, variance, date.diffuse_before[chosen])
    return mixture.extended(form.extras(drawn.h)[0]) if variables else mixture


def updated(form: ConditionallyLinear, step: loop.Step) -> Mixture:
    """Compute the law of the variables given this date's data too."""
    date, (before, drawn, update, _) = step.date[0], step.record
    series, state, joint = date.y.shape[0], before.particles.state, date.pinned
    chosen = slice(series + len(state.mean), None)
    rows = kalman.part(joint, chosen)
    mean, variance, covariances = rows_given_state(form, state, drawn.h, date.t, rows)
    cross = batched.shared(joint.loading[:series], covariances) + joint.noise[:series, chosen, None]
    cross = batched.product(update.whitener, jnp.where(date.used[:, None, None], cross, 0.0))
    mean += total(cross * update.errors[:, None])
    variance = jnp.maximum(variance - total(cross**2), 0.0)
    weights = normalised(step.weighted.log_weights)
    mixture = Mixture(weights, mean, variance, date.diffuse_after[chosen])
    return mixture.extended(form.extras(drawn.h)[0])


def sweep(
    form: ConditionallyLinear, y: Data, plan: LoopSettings, randomness: Randomness, keep: Keep
) -> loop.Pass:
    """Run the filter without looking ahead, and stack what `keep` takes from each date."""
    sample = kalman.dates(form, y, report=True)
    return loop.run(kernel.bootstrap(form, sample), plan, randomness, keep)


def filtered(
    form: ConditionallyLinear, y: Data, plan: LoopSettings, randomness: Randomness
) -> Filtered:
    """Run the filter, and return each date's likelihood term and moments."""

    def keep(step: loop.Step) -> tuple[MeanAndSd, ...]:
        now, logs = updated(form, step), form.extras(step.weighted.particles.h)[1]
        volatility = Mixture(now.weights, logs, jnp.zeros_like(logs), jnp.zeros(len(logs), bool))
        before = (predicted(form, step, variables=choice) for choice in (True, False))
        return tuple(one.moments() for one in (now, *before, volatility))

    result = sweep(form, y, plan, randomness, keep)
    now, before, forecast, volatility = result.kept
    terms = jnp.where(form.singular(y), -jnp.inf, result.log_means[1:])
    return Filtered(terms, now, before, forecast, ess=result.ess[1:], volatility=volatility)


def resampled(log_weights: Float[Array, " N"], key: Array, count: int) -> Array:
    """Choose `count` indices by systematic resampling, and return them in a random order."""
    offset_key, order_key = jax.random.split(key)
    offset = jax.random.uniform(offset_key, (1,))
    return jax.random.permutation(order_key, systematic(normalised(log_weights), offset, count))
