"""The particles of `RaoBlackwellised`: each is a value of `h` with its own Kalman filter.

Guided, they move by the importance density of `NAIS`, and are resampled by a guess of the
likelihood of all later data. The guess has two factors: the later sites, for a particle's `h`,
and the density of the later data along the mean path of `h`, for its Kalman state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from pfjax.filters.conditional import density, kalman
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
    """What a move did, for the callers that keep something of each date."""

    before: WeightedParticles
    drawn: density.Draws
    update: kalman.Update


class KalmanKernel(ParticleKernel):
    form: ConditionallyLinear
    dates: tuple[ConditionalInputs, Density, BackwardInformation | None]

    def start(self, draws: Float[Array, "r N"]) -> WeightedParticles:
        count = draws.shape[1]
        first = KalmanParticles(jnp.zeros((self.form.size, count)), kalman.start(self.form, count))
        return WeightedParticles(first, jnp.zeros(count))

    def move(
        self, cloud: WeightedParticles, draws: Float[Array, "k N"], date: Any
    ) -> tuple[WeightedParticles, Record]:
        data, law, _ = date
        drawn = density.move(law, cloud.particles.h, draws)
        prior = cloud.log_weights + drawn.log_ratio + self.form.log_correction(drawn.h)
        update = kalman.step(self.form, cloud.particles.state, drawn.h, data)
        moved = WeightedParticles(
            KalmanParticles(drawn.h, update.state), prior + update.log_density
        )
        return moved, Record(WeightedParticles(cloud.particles, prior), drawn, update)

    def position(self, particles: KalmanParticles) -> Float[Array, " N"]:
        return jnp.sum(particles.h, axis=0)

    def ahead(self, cloud: WeightedParticles, date: Any) -> Float[Array, " N"] | None:
        # The guess is divided out again, so it adds nothing to the score.
        (h, state), (_, law, outlook) = stop_gradient((cloud.particles, date))
        if outlook is None:
            return None
        half = batched.transposed(batched.shared(outlook.loading, state.cov))
        cov = batched.shared(outlook.loading, half) + outlook.noise[..., None]
        gap = outlook.value[:, None] - batched.shared(outlook.loading, state.mean)
        whitener = batched.inverse_root(cov)
        errors = apply_each(whitener, gap)
        guess = total(jnp.log(batched.diagonal(whitener)) - errors**2 / 2)
        return jnp.where(jnp.all(jnp.isfinite(guess)), guess, 0.0) + law.ahead.log(h)


def blind(form: ConditionallyLinear, sample: ConditionalInputs) -> KalmanKernel:
    """Particles that move by the law of `h`, so that their weights give the filtering law."""
    return KalmanKernel(
        form=form, dates=(sample, density.own_law(form.process, len(sample.t)), None)
    )


def guided(
    form: ConditionallyLinear, sample: ConditionalInputs, sites: ImportanceParameters
) -> KalmanKernel:
    chain = density.tilted(form.process, sites)
    mean = density.draw(chain, jnp.zeros((len(sample.t), form.size, 1))).h
    return KalmanKernel(
        form=form, dates=(sample, chain, _outlooks(*stop_gradient((form, sample, mean))))
    )


def _outlooks(
    form: ConditionallyLinear, sample: ConditionalInputs, h: Float[Array, "T k 1"]
) -> BackwardInformation:
    """The derivatives of the log-likelihood in each date's mean and covariance are the smoother's
    `r` and `(r r' - N) / 2`, and those two describe the later data in full."""

    def log_likelihood(shifts: State) -> tuple[Array, State]:
        def step(state: State, row: tuple[State, Array, ConditionalInputs]) -> tuple[State, tuple]:
            update = kalman.step(form, jax.tree.map(jnp.add, state, row[0]), *row[1:])
            return update.state, (update.log_density, state)

        _, (terms, states) = jax.lax.scan(step, first, (shifts, h, sample))
        return jnp.sum(terms), states

    first = kalman.start(form, 1)
    none = jax.tree.map(lambda array: jnp.zeros((len(h), *array.shape)), first)
    slopes, states = jax.tree.map(lambda a: a[..., 0], jax.grad(log_likelihood, has_aux=True)(none))
    return jax.lax.map(lambda row: _outlook(*row), (slopes, states))


def _outlook(slope: State, state: State) -> BackwardInformation:
    values, vectors = jnp.linalg.eigh(jnp.outer(slope.mean, slope.mean) - slope.cov - slope.cov.T)
    informed = values > _UNINFORMED * (jnp.max(values, initial=0.0) + slope.mean @ slope.mean)
    roots = jnp.sqrt(jnp.where(informed, values, 1.0))
    loading = (informed * roots)[:, None] * vectors.T
    value = loading @ state.mean + informed * (slope.mean @ vectors) / roots
    return BackwardInformation(
        value, loading, jnp.eye(len(value)) - loading @ state.cov @ loading.T
    )
