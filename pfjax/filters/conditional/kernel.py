"""The particles of `RaoBlackwellised`: each is a value of `h` with its own Kalman filter.

Guided particles move by the importance density of `NAIS`, and are resampled by an approximation of
the later data's density. That has two parts: the later factors, as a function of a particle's `h`,
and the density of the later data along the mean path of `h`, as a function of its Kalman state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from pfjax.filters.conditional import ascent, density, kalman
from pfjax.filters.conditional.density import Density, ImportanceParameters
from pfjax.filters.conditional.forms import ConditionallyLinear
from pfjax.filters.conditional.kalman import ConditionalInputs, State
from pfjax.filters.particles.loop import ParticleKernel, WeightedParticles
from pfjax.linalg import batched
from pfjax.linalg.batched import apply_each, total

# Directions of the state that the later data inform less than this, as a share of the most
# informed one, are left out of the guess.
_UNINFORMED = 1e-10


class KalmanParticles(NamedTuple):
    h: Float[Array, "k N"]
    state: State


class BackwardInformation(NamedTuple):
    """The data from a date on, as one observation: `value = loading @ s[t-1] + N(0, noise)`.

    `noise` is singular if a series is exact, and is never inverted by itself.
    """

    value: Float[Array, "*dates n"]
    loading: Float[Array, "*dates n n"]
    noise: Float[Array, "*dates n n"]


class Record(NamedTuple):
    """The record of a move: the particles weighted before the date's data, and what it did."""

    before: WeightedParticles
    drawn: density.Draws
    update: kalman.Update
    normals: Float[Array, "k N"]


class KalmanKernel(ParticleKernel):
    """The kernel that draws `h` from a `Density`, and weights by each particle's Kalman filter."""

    form: ConditionallyLinear
    dates: tuple[ConditionalInputs, Density, BackwardInformation | None]

    def start(self, draws: Float[Array, "r N"]) -> WeightedParticles:
        count = draws.shape[1]
        first = KalmanParticles(jnp.zeros((self.form.size, count)), kalman.start(self.form, count))
        return WeightedParticles(first, jnp.zeros(count))

    def move(
        self, weighted: WeightedParticles, draws: Float[Array, "k N"], date: Any
    ) -> tuple[WeightedParticles, Record]:
        data, law, _ = date
        drawn = density.move(law, weighted.particles.h, draws)
        prior = weighted.log_weights + drawn.log_ratio + self.form.log_correction(drawn.h)
        update = kalman.step(self.form, weighted.particles.state, drawn.h, data)
        particles = KalmanParticles(drawn.h, update.state)
        moved = WeightedParticles(particles, prior + update.log_density)
        return moved, Record(WeightedParticles(weighted.particles, prior), drawn, update, draws)

    def position(self, particles: KalmanParticles) -> Float[Array, " N"]:
        return jnp.sum(particles.h, axis=0)

    def ahead(self, weighted: WeightedParticles, date: Any) -> Float[Array, " N"] | None:
        # The guess is divided out again, so it adds nothing to the score.
        (h, state), (_, law, later) = stop_gradient((weighted.particles, date))
        if later is None:
            return None
        half = batched.transposed(batched.shared(later.loading, state.cov))
        cov = batched.shared(later.loading, half) + later.noise[..., None]
        gap = later.value[:, None] - batched.shared(later.loading, state.mean)
        whitener = batched.inverse_root(cov)
        errors = apply_each(whitener, gap)
        guess = total(jnp.log(batched.diagonal(whitener)) - errors**2 / 2)
        return jnp.where(jnp.all(jnp.isfinite(guess)), guess, 0.0) + law.ahead.log(h)


def bootstrap(form: ConditionallyLinear, sample: ConditionalInputs) -> KalmanKernel:
    """Make the kernel that draws `h` from its own law, whose weights give filtered moments."""
    chain = density.prior_law(form.process, len(sample.t))
    return KalmanKernel(form=form, dates=(sample, chain, None))


def guided(
    form: ConditionallyLinear, sample: ConditionalInputs, factors: ImportanceParameters
) -> KalmanKernel:
    """Make the kernel that draws `h` from the importance density, and looks ahead to resample."""
    chain = density.from_factors(form.process, factors)
    mean = density.draw(chain, jnp.zeros((len(sample.t), form.size, 1))).h
    later = _backward(*stop_gradient((form, sample, mean)))
    return KalmanKernel(form=form, dates=(sample, chain, later))


def fitted(form: ConditionallyLinear, sample: ConditionalInputs) -> KalmanKernel:
    """Fit the importance density to the sample, and make the kernel that it guides."""
    # The factors only shape the proposal, so the score needs no derivative of theirs.
    factors = ascent.converged(form, sample).factors(form)
    return guided(form, sample, factors)


def _backward(
    form: ConditionallyLinear, sample: ConditionalInputs, h: Float[Array, "T k 1"]
) -> BackwardInformation:
    """Summarise the data from each date on, along one path of `h`, as one observation of the state.

    The derivatives of the log-likelihood in each date's mean and covariance are the Kalman
    smoother's `r` and `(r r' - N) / 2`, and those two describe the later data in full.
    """

    def log_likelihood(shifts: State) -> tuple[Array, State]:
        def step(state: State, row: tuple[State, Array, ConditionalInputs]) -> tuple[State, tuple]:
            update = kalman.step(form, jax.tree.map(jnp.add, state, row[0]), *row[1:])
            return update.state, (update.log_density, state)

        _, (terms, states) = jax.lax.scan(step, first, (shifts, h, sample))
        return jnp.sum(terms), states

    first = kalman.start(form, 1)
    none = jax.tree.map(lambda array: jnp.zeros((len(h), *array.shape)), first)
    scores, states = jax.tree.map(lambda a: a[..., 0], jax.grad(log_likelihood, has_aux=True)(none))
    return jax.lax.map(lambda row: _as_observation(*row), (scores, states))


def _as_observation(score: State, state: State) -> BackwardInformation:
    """Turn one date's derivatives into the observation that would give the same `r` and `N`."""
    values, vectors = jnp.linalg.eigh(jnp.outer(score.mean, score.mean) - score.cov - score.cov.T)
    informed = values > _UNINFORMED * (jnp.max(values, initial=0.0) + score.mean @ score.mean)
    roots = jnp.sqrt(jnp.where(informed, values, 1.0))
    loading = (informed * roots)[:, None] * vectors.T
    value = loading @ state.mean + informed * (score.mean @ vectors) / roots
    noise = jnp.eye(len(value)) - loading @ state.cov @ loading.T
    return BackwardInformation(value, loading, noise)
