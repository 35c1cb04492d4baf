"""The tempered kernel of Herbst and Schorfheide (2019).

Within a date the weight is raised from the power 0 to 1 in stages, which is to shrink inflated
measurement errors to their true size. After each stage the particles are resampled, and their
shocks are moved by Metropolis-Hastings.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pfjax.filters.particles.draws import normals, uniforms
from pfjax.filters.particles.kernels.base import Move
from pfjax.filters.particles.kernels.bootstrap import BootstrapKernel
from pfjax.filters.particles.kernels.observations import Observations
from pfjax.filters.particles.loop import WeightedParticles, only_derivative, scaled, take
from pfjax.filters.particles.resampling import systematic

_MOST_STAGES = 60
_TARGET_ACCEPTANCE = 0.4


class _Stage(NamedTuple):
    origins: Int[Array, " N"]
    draws: Float[Array, "d N"]
    # The date's whole log-weight at these draws.
    fit: Float[Array, " N"]
    power: Float[Array, ""]
    log_mean: Float[Array, ""]
    # The share of a proposal that is new noise.
    stride: Float[Array, ""]
    number: Int[Array, ""]


class TemperedKernel(BootstrapKernel):
    # A stage divides the effective sample size by this.
    inefficiency: float = eqx.field(static=True)
    mutations: int = eqx.field(static=True)

    @property
    def draws(self) -> tuple[int, int]:
        start, date = super().draws
        return start, date + 1

    def move(
        self, cloud: WeightedParticles, draws: Float[Array, "d N"], date: Observations
    ) -> tuple[WeightedParticles, Move]:
        kernel, fixed = jax.lax.stop_gradient((self, (cloud, draws, date)))
        last = kernel._temper(*fixed)
        # By Fisher's identity the score is that of the whole weight at the final draws.
        moved, record = BootstrapKernel.move(self, take(cloud, last.origins), last.draws, date)
        log_weights = last.log_mean + only_derivative(moved.log_weights)
        return WeightedParticles(moved.particles, log_weights), record._replace(
            origins=last.origins
        )

    def _temper(
        self, cloud: WeightedParticles, draws: Float[Array, "d N"], date: Observations
    ) -> _Stage:
        # The number of stages is not known ahead, so one of the date's draws seeds the rest.
        seed = jax.lax.bitcast_convert_type(draws[-1, 0].astype(float), jnp.uint64)
        draws, count = draws[:-1], draws.shape[1]

        def fit_of(origins: Array, draws: Array) -> Array:
            start = WeightedParticles(take(cloud.particles, origins), jnp.zeros(count))
            fit = BootstrapKernel.move(self, start, draws, date)[0].log_weights
            return jnp.where(fit < jnp.inf, fit, -jnp.inf)

        def mutate(index: Array, stage: _Stage) -> _Stage:
            stream = stage.number * (self.mutations + 1) + index + 1
            fresh = normals(seed, stream, (draws.shape[0] + 1, count))
            # This proposal leaves the standard normal law as it is, so only the weight decides.
            proposed = jnp.sqrt(1 - stage.stride**2) * stage.draws + stage.stride * fresh[1:]
            fit = fit_of(stage.origins, proposed)
            accept = uniforms(fresh[0]) < jnp.exp(stage.power * (fit - stage.fit))
            stride = stage.stride * jnp.exp(
                2 * (jnp.mean(accept, dtype=float) - _TARGET_ACCEPTANCE)
            )
            return stage._replace(
                draws=jnp.where(accept, proposed, stage.draws),
                fit=jnp.where(accept, fit, stage.fit),
                stride=jnp.minimum(stride, 1.0),
            )

        def advance(stage: _Stage) -> _Stage:
            carried = jnp.where(stage.number == 0, cloud.log_weights, 0.0)
            left = 1 - stage.power
            rise = self._rise(carried, stage.fit, left)
            rise = jnp.where(stage.number < _MOST_STAGES, rise, left)
            now = scaled(carried + rise * stage.fit)
            offset = normals(seed, stage.number * (self.mutations + 1), (1,))
            ancestors = systematic(now.weights, uniforms(offset))
            origins, survivors, fit = take((stage.origins, stage.draws, stage.fit), ancestors)
            stage = _Stage(
                origins=origins,
                draws=survivors,
                fit=fit,
                power=jnp.where(rise < left, stage.power + rise, 1.0),
                log_mean=stage.log_mean + now.log_mean,
                stride=stage.stride,
                number=stage.number,
            )
            stage = jax.lax.fori_loop(0, self.mutations, mutate, stage)
            return stage._replace(number=stage.number + 1)

        origins, zero = jnp.arange(count, dtype=jnp.int32), jnp.array(0.0)
        first = _Stage(origins, draws, fit_of(origins, draws), zero, zero, zero + 0.7, jnp.array(0))
        return jax.lax.while_loop(lambda stage: stage.power < 1, advance, first)

    def _rise(self, carried: Array, fit: Array, left: Array) -> Float[Array, ""]:
        """The rise in the power that meets the inefficiency, by bisection on its log."""
        wanted = scaled(jnp.where(fit > -jnp.inf, carried, -jnp.inf)).ess / self.inefficiency

        def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = jnp.sqrt(low * high)
            gentle = scaled(carried + middle * fit).ess >= wanted
            return jnp.where(gentle, middle, low), jnp.where(gentle, high, middle)

        low, high = jax.lax.fori_loop(0, 9, bisect, (1e-12 * left, left))
        return jnp.where(high == left, left, low)
