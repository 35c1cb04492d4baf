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
    """The particles after some stages of one date.

    Attributes:
        origins: Each particle's index before the date.
        draws: Its standard normal draws.
        fit: The date's whole log-weight at these draws.
        power: The power of the weights reached so far.
        log_mean: The sum over stages of the log of the mean weight.
        stride: The s.d. of the new noise in a proposal. It adapts to the acceptance rate.
        number: The number of stages done.
    """

    origins: Int[Array, " N"]
    draws: Float[Array, "d N"]
    fit: Float[Array, " N"]
    power: Float[Array, ""]
    log_mean: Float[Array, ""]
    stride: Float[Array, ""]
    number: Int[Array, ""]


class TemperedKernel(BootstrapKernel):
    """The bootstrap kernel, with its weights brought in by stages. `Tempered` has its settings."""

    inefficiency: float = eqx.field(static=True)
    mutations: int = eqx.field(static=True)

    @property
    def draws(self) -> tuple[int, int]:
        start, date = super().draws
        return start, date + 1

    def move(
        self, weighted: WeightedParticles, draws: Float[Array, "d N"], date: Observations
    ) -> tuple[WeightedParticles, Move]:
        kernel, fixed = jax.lax.stop_gradient((self, (weighted, draws, date)))
        last = kernel._temper(*fixed)
        # By Fisher's identity the score is that of the whole weight at the final draws.
        moved, record = BootstrapKernel.move(self, take(weighted, last.origins), last.draws, date)
        log_weights = last.log_mean + only_derivative(moved.log_weights)
        return moved._replace(log_weights=log_weights), record._replace(origins=last.origins)

    def _temper(
        self, weighted: WeightedParticles, draws: Float[Array, "d N"], date: Observations
    ) -> _Stage:
        """Reweight, resample and mutate the date's draws until the power reaches one."""
        # The number of stages is not known ahead, so one of the date's draws seeds the rest.
        seed = jax.lax.bitcast_convert_type(draws[-1, 0].astype(float), jnp.uint64)
        draws, count = draws[:-1], draws.shape[1]

        def fit_of(origins: Array, draws: Array) -> Array:
            start = WeightedParticles(take(weighted.particles, origins), jnp.zeros(count))
            fit = BootstrapKernel.move(self, start, draws, date)[0].log_weights
            return jnp.where(fit < jnp.inf, fit, -jnp.inf)

        def mutate(index: Array, stage: _Stage) -> _Stage:
            stream = stage.number * (self.mutations + 1) + index + 1
            fresh = normals(seed, stream, (draws.shape[0] + 1, count))
            # This proposal leaves the standard normal law as it is, so only the weight decides.
            proposed = jnp.sqrt(1 - stage.stride**2) * stage.draws + stage.stride * fresh[1:]
            fit = fit_of(stage.origins, proposed)
            accept = uniforms(fresh[0]) < jnp.exp(stage.power * (fit - stage.fit))
            excess = jnp.mean(accept, dtype=float) - _TARGET_ACCEPTANCE
            stride = stage.stride * jnp.exp(2 * excess)
            return stage._replace(
                draws=jnp.where(accept, proposed, stage.draws),
                fit=jnp.where(accept, fit, stage.fit),
                stride=jnp.minimum(stride, 1.0),
            )

        def advance(stage: _Stage) -> _Stage:
            carried = jnp.where(stage.number == 0, weighted.log_weights, 0.0)
            left = 1 - stage.power
            rise = self._rise(carried, stage.fit, left)
            rise = jnp.where(stage.number < _MOST_STAGES, rise, left)
            now = scaled(carried + rise * stage.fit)
            offset = normals(seed, stage.number * (self.mutations + 1), (1,))
            ancestors = systematic(now.weights, uniforms(offset))
            origins, survivors, fit = take((stage.origins, stage.draws, stage.fit), ancestors)
            stage = stage._replace(
                origins=origins,
                draws=survivors,
                fit=fit,
                power=jnp.where(rise < left, stage.power + rise, 1.0),
                log_mean=stage.log_mean + now.log_mean,
            )
            stage = jax.lax.fori_loop(0, self.mutations, mutate, stage)
            return stage._replace(number=stage.number + 1)

        origins, zero = jnp.arange(count, dtype=jnp.int32), jnp.array(0.0)
        first = _Stage(origins, draws, fit_of(origins, draws), zero, zero, zero + 0.7, jnp.array(0))
        return jax.lax.while_loop(lambda stage: stage.power < 1, advance, first)

    def _rise(self, carried: Array, fit: Array, left: Array) -> Float[Array, ""]:
        """Find the rise in the power that divides the effective sample size by `inefficiency`.

        It bisects the log of the rise, which is at most `left`.
        """
        wanted = scaled(jnp.where(fit > -jnp.inf, carried, -jnp.inf)).ess / self.inefficiency

        def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = jnp.sqrt(low * high)
            gentle = scaled(carried + middle * fit).ess >= wanted
            return jnp.where(gentle, middle, low), jnp.where(gentle, high, middle)

        low, high = jax.lax.fori_loop(0, 9, bisect, (1e-12 * left, left))
        return jnp.where(high == left, left, low)
