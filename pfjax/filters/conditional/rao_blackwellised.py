"""`RaoBlackwellised`: particles for the shocks' scales, and a Kalman filter for the rest."""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.filters.base import Data, Filtered, Randomness, Smoothed, Surrogate
from pfjax.filters.conditional import filtering, kalman, kernel
from pfjax.filters.conditional.base import ConditionalFilter
from pfjax.filters.conditional.density import Draws
from pfjax.filters.conditional.forms import ConditionallyLinear, form_of
from pfjax.filters.conditional.surrogate import MeanLogWeight
from pfjax.filters.kalman import Kalman, singularity
from pfjax.filters.particles import draws as noise_draws
from pfjax.filters.particles import score
from pfjax.filters.particles.loop import LoopSettings
from pfjax.filters.particles.settings import Resampled
from pfjax.filters.particles.smoothing import histories
from pfjax.statespace.model import Description
from pfjax.statespace.paths import Paths
from pfjax.statespace.space import StateSpace

# In a smoother each filter has `_SHARED / draws` of the particles, but at least `_FEWEST`.
_SHARED, _FEWEST = 80, 64


class RaoBlackwellised(Resampled, ConditionalFilter):
    """A particle filter that draws only the volatilities and the Student-t mixing variables.

    Given those, the model is linear and Gaussian. So each particle carries a Kalman filter for the
    states, and is weighted by its density of y[t] (the mixture Kalman filter of Chen and Liu,
    2000). The likelihood is unbiased, but not smooth in the parameters.

    It suits a `VolatilityModel`, and a linear model with `StochasticVolatility` or `StudentT`
    shocks. With Gaussian shocks it is `Kalman`. The start may be diffuse, a series may have no
    measurement error, and any value may be missing.

    Args:
        particles: Their number. `monte_carlo_error` says how many a given precision needs.
        resampling, threshold, sort: As for `Bootstrap`, but `threshold` is 0.5 by default.
        guided: Whether the particles follow the importance density of `NAIS`, and are resampled by
            an approximation of the later data's density. If not, they follow the model's own law.
    """

    particles: int = eqx.field(static=True, default=500)
    threshold: float = eqx.field(static=True, default=0.5, kw_only=True)
    guided: bool = eqx.field(static=True, default=True, kw_only=True)

    unbiased: ClassVar[bool] = True

    def prepare(self, space: StateSpace, y: Data, description: Description) -> Self:
        form = form_of(space, len(y), "RaoBlackwellised", description.name)
        singularity.check(form.linear, y, description)
        return self

    def noise(self, space: StateSpace, periods: int, key: PRNGKeyArray) -> dict[str, Array]:
        return noise_draws.noise(key, self.loop_settings(space).shapes, periods)

    def _kernel(self, form: ConditionallyLinear, y: Data) -> kernel.KalmanKernel:
        sample = kalman.dates(form, y)
        return kernel.fitted(form, sample) if self.guided else kernel.bootstrap(form, sample)

    def log_likelihood(
        self, space: StateSpace, y: Data, randomness: Randomness, presample: int = 0
    ) -> Float[Array, ""]:
        form = self.form(space)
        if not form.size:
            return Kalman().log_likelihood(space, y, None, presample)

        def up_to(periods: int) -> Array:
            own = noise_draws.first_dates(randomness, periods)
            plan = self.plan(0, form.size)
            return score.log_likelihood(self._kernel(form, y[:periods]), plan, own)

        value = up_to(len(y)) - (up_to(presample) if presample else 0.0)
        return jnp.where(form.singular(y), -jnp.inf, value)

    def surrogate(self, space: StateSpace) -> Surrogate | None:
        """Return a smooth function to climb, for a volatility model too large to anneal."""
        form = self.form(space)
        many = self.guided and form.suits_surrogate
        return MeanLogWeight.of(form, self.plan(0, form.size)) if many else None

    def run(self, space: StateSpace, y: Data, randomness: Randomness) -> Filtered:
        form = self.form(space)
        if form.size:
            return filtering.filtered(form, y, self.plan(0, form.size), randomness)
        exact = Kalman().run(space, y)
        return dataclasses.replace(exact, ess=jnp.full(len(y), float(self.particles)))

    def loop_settings(self, space: StateSpace) -> LoopSettings:
        return self.plan(0, self.form(space).size)

    def histories(self, space: StateSpace, y: Data, key: PRNGKeyArray, draws: int) -> Draws:
        """Draw equally weighted paths of `h` given all the data, from the particles' ancestries."""
        form = self.form(space)
        # Many small filters leave more distinct histories than a few large ones.
        particles = min(self.particles, max(_FEWEST, _SHARED * self.particles // draws))
        plan = self.plan(0, form.size)._replace(particles=int(particles))
        return histories(self._kernel(form, y), plan, key, draws, lambda s: s.record.drawn).dates

    def smoothed(
        self, space: StateSpace, y: Data, key: PRNGKeyArray | None, draws: int
    ) -> Smoothed:
        if not self.form(space).size:
            return Kalman().smoothed(space, y)
        return super().smoothed(space, y, key, draws)

    def paths(self, space: StateSpace, y: Data, key: PRNGKeyArray, draws: int) -> Paths:
        if not self.form(space).size:
            return Kalman().paths(space, y, key, draws)
        return super().paths(space, y, key, draws)
