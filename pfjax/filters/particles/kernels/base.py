"""`ShockKernel`: what all kernels that draw a state space's shocks share."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pfjax.filters.particles.draws import uniforms
from pfjax.filters.particles.kernels.exact_series import Solved
from pfjax.filters.particles.kernels.observations import Observations, PeriodProblem
from pfjax.filters.particles.kernels.scales import ScaleDraws
from pfjax.filters.particles.loop import EXPLODED, ParticleKernel, WeightedParticles
from pfjax.linalg.batched import total
from pfjax.statespace.space import Now, StateSpace


class Particles(NamedTuple):
    """Each particle's state and log-volatilities."""

    state: Float[Array, "n N"]
    volatility: Float[Array, "k N"]


class Move(NamedTuple):
    """The record of how each particle passed one date.

    Attributes:
        previous, shocks: s[t-1] and u[t].
        no_root, second_root: As in `Solved`.
        origins: The particle's index before the move, if the move itself resamples.
    """

    previous: Float[Array, "n N"]
    shocks: Float[Array, "m N"]
    no_root: Bool[Array, " N"]
    second_root: Float[Array, " N"]
    origins: Int[Array, " N"] | None = None


class ShockKernel(ParticleKernel):
    """A kernel whose particles hold a state space's state, and draw its shocks.

    Attributes:
        exact: The number of series that have no measurement error at the model's own values.
        search: Whether to look for second roots of those series, which only diagnostics need.
        all_roots: Whether to count those roots. A date's last draw then chooses among them.
    """

    space: StateSpace
    exact: int = eqx.field(static=True)
    search: bool = eqx.field(static=True)
    all_roots: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def draws(self) -> tuple[int, int]:
        """How many normal draws a particle needs at the start and at a date, the shocks' first."""
        law, volatile = self.space.shocks, len(self.space.shocks.volatility.positions)
        start = self.space.initial.root.shape[1] + volatile
        return start, law.size + volatile + len(law.tails.positions) + self.all_roots

    def root_choice(self, draws: Float[Array, "d N"]) -> tuple[Array, Float[Array, " N"] | None]:
        """Split from a date's draws the uniform one that chooses a root, if there is one."""
        return (draws[:-1], uniforms(draws[-1])) if self.all_roots else (draws, None)

    def position(self, particles: Particles) -> Float[Array, " N"]:
        # The volatilities, where there are any, are what the next weights depend on most.
        rows = particles.volatility if particles.volatility.size else particles.state
        centred = rows - jnp.mean(rows, axis=1, keepdims=True)
        return total(centred / (jnp.std(centred, axis=1, keepdims=True) + 1e-12))

    def problem(
        self, state: Float[Array, "n N"], scales: ScaleDraws, data: Observations
    ) -> PeriodProblem:
        """Fix the states and the scales, so that the date depends on the shocks alone."""
        period = self.space.given(state, Now(data.t, scales.volatility))
        return PeriodProblem(period, data, self.space.shocks.root_at(data.t), scales.multiples)

    def apply_shocks(
        self,
        weighted: WeightedParticles,
        scales: ScaleDraws,
        problem: PeriodProblem,
        solved: Solved,
        *,
        unmixed: bool = False,
    ) -> tuple[WeightedParticles, Move]:
        """Move the particles by the solved shocks, and weight them by the series with errors."""
        previous, data = weighted.particles.state, problem.data
        shocks = problem.shocks(solved.z)
        if self.space.has_density:
            now = Now(data.t, scales.volatility)
            fit = self.space.log_density(data.y, previous, shocks, now)
        else:
            residuals = data.residuals(problem.period.observe(shocks), unmixed=unmixed)
            fit = data.log_density(residuals)
        state = problem.period.transition(shocks)
        log_weights = weighted.log_weights + scales.log_weights + solved.log_weights + fit
        log_weights = jnp.where(total(jnp.abs(previous)) < EXPLODED, log_weights, -jnp.inf)
        particles = Particles(state, scales.volatility)
        move = Move(previous, shocks, solved.no_root, solved.second_root)
        return WeightedParticles(particles, log_weights), move


def from_initial_law(space: StateSpace, draws: Float[Array, "r+k N"]) -> Particles:
    """Turn standard normal draws into draws of s[0] and of the first log-volatilities."""
    initial, size = space.initial, space.initial.root.shape[1]
    return Particles(
        initial.mean[:, None] + initial.root @ draws[:size],
        space.shocks.volatility.initial_sd[:, None] * draws[size:],
    )
