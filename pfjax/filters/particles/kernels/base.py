"""What a particle is, for the kernels that draw a state space's shocks."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pfjax.filters.particles.kernels.exact_series import Solved
from pfjax.filters.particles.kernels.observations import Observations, PeriodProblem
from pfjax.filters.particles.kernels.scales import ScaleDraws, draws_needed
from pfjax.filters.particles.loop import EXPLODED, ParticleKernel, WeightedParticles
from pfjax.linalg.batched import total
from pfjax.statespace.space import Now, StateSpace


class Particles(NamedTuple):
    state: Float[Array, "n N"]
    volatility: Float[Array, "k N"]


class Move(NamedTuple):
    """How each particle came through a date."""

    previous: Float[Array, "n N"]
    shocks: Float[Array, "m N"]
    no_root: Bool[Array, " N"]
    second_root: Float[Array, " N"]
    # Its place in the cloud before the move, if the move resamples.
    origins: Int[Array, " N"] | None = None


class ShockKernel(ParticleKernel):
    space: StateSpace
    # The number of series that are exact at the model's own values.
    exact: int = eqx.field(static=True)
    # Whether to look for second roots, which only diagnostics need.
    search: bool = eqx.field(static=True)

    @property
    def draws(self) -> tuple[int, int]:
        """A particle's standard normal draws at the start and at a date. The shocks' come first."""
        law = self.space.shocks
        start = self.space.initial.root.shape[1] + len(law.volatility.positions)
        return start, law.size + draws_needed(law)

    def position(self, particles: Particles) -> Float[Array, " N"]:
        # The volatilities, where there are any, are what the next weights depend on most.
        rows = particles.volatility if particles.volatility.size else particles.state
        centred = rows - jnp.mean(rows, axis=1, keepdims=True)
        return total(centred / (jnp.std(centred, axis=1, keepdims=True) + 1e-12))

    def problem(
        self, state: Float[Array, "n N"], scales: ScaleDraws, cells: Observations
    ) -> PeriodProblem:
        period = self.space.given(state, Now(cells.t, scales.volatility))
        return PeriodProblem(period, cells, self.space.shocks.root_at(cells.t), scales.multiples)

    def land(
        self,
        cloud: WeightedParticles,
        scales: ScaleDraws,
        problem: PeriodProblem,
        solved: Solved,
        *,
        unmixed: bool = False,
    ) -> tuple[WeightedParticles, Move]:
        """Apply the shocks, and weigh by the density of the data that have errors."""
        previous, cells = cloud.particles.state, problem.cells
        shocks = problem.shocks(solved.z)
        if self.space.has_density:
            now = Now(cells.t, scales.volatility)
            fit = self.space.log_density(cells.y, previous, shocks, now)
        else:
            fit = cells.log_density(
                cells.residuals(problem.period.observe(shocks), unmixed=unmixed)
            )
        state = problem.period.transition(shocks)
        log_weights = cloud.log_weights + scales.log_weights + solved.log_weights + fit
        log_weights = jnp.where(total(jnp.abs(previous)) < EXPLODED, log_weights, -jnp.inf)
        particles = Particles(state, scales.volatility)
        move = Move(previous, shocks, solved.no_root, solved.second_root)
        return WeightedParticles(particles, log_weights), move


def from_initial_law(space: StateSpace, draws: Float[Array, "r+k N"]) -> Particles:
    initial, size = space.initial, space.initial.root.shape[1]
    return Particles(
        initial.mean[:, None] + initial.root @ draws[:size],
        space.shocks.volatility.initial_sd[:, None] * draws[size:],
    )
