"""Kernels that draw the shocks from their own law, and solve only for the exact series."""

import math

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pfjax.filters.particles.kernels.base import Move, ShockKernel, from_initial_law
from pfjax.filters.particles.kernels.exact_series import Solved, solve_exact, unmoved
from pfjax.filters.particles.kernels.gaussian import condition, standard
from pfjax.filters.particles.kernels.observations import Observations, PeriodProblem, split_exact
from pfjax.filters.particles.kernels.scales import ScaleDraws, draw_scales
from pfjax.filters.particles.loop import WeightedParticles, scaled
from pfjax.statespace.space import Now

# No particle's first-stage weight is below this share of the mean, which bounds the second stage's.
_FLOOR = 0.2


class BootstrapKernel(ShockKernel):
    """The bootstrap kernel of Fernández-Villaverde and Rubio-Ramírez (2007, section 2).

    It draws the shocks from their own law, given only the series that have no measurement error.
    """

    dates: Observations

    def start(self, draws: Float[Array, "r N"]) -> WeightedParticles:
        return WeightedParticles(from_initial_law(self.space, draws), jnp.zeros(draws.shape[1]))

    def move(
        self, weighted: WeightedParticles, draws: Float[Array, "d N"], date: Observations
    ) -> tuple[WeightedParticles, Move]:
        law, (draws, choice) = self.space.shocks, self.root_choice(draws)

        def work(first: int, unmixed: bool = False) -> tuple[WeightedParticles, Move]:
            scales = draw_scales(law, weighted.particles.volatility, draws[law.size :], None)
            problem = self.problem(weighted.particles.state, scales, date)
            solved = self._solve(problem, first, draws[: law.size], choice)
            return self.apply_shocks(weighted, scales, problem, solved, unmixed=unmixed)

        if self.space.has_density:
            return work(len(date.y))
        if self.exact:
            return split_exact(date, self.exact, work)
        # The usual case, with independent errors in every series, has a faster branch.
        unusual = jnp.any(date.exact) | jnp.any(jnp.tril(date.mixing, -1))
        ways = jax.checkpoint(lambda: work(0)), lambda: work(len(date.y), unmixed=True)
        return jax.lax.cond(eqxi.unvmap_any(unusual), *ways)

    def _solve(
        self, problem: PeriodProblem, first: int, normals: Float[Array, "m N"], choice: Array | None
    ) -> Solved:
        """Draw the shocks given the exact rows from `first` on, and weight by their density."""
        if first == len(problem.data.y):
            return unmoved(normals)
        part = problem.since(first)
        line = part.line(jnp.zeros_like(normals))
        given = condition(standard(*normals.shape), line, part.data.variances, part.data.exact)
        z = given.law.draw(normals)
        solved = solve_exact(
            problem, first, line, given.gains, z, search=self.search, choice=choice
        )
        return solved._replace(log_weights=solved.log_weights + given.log_density)


class AuxiliaryKernel(BootstrapKernel):
    """The kernel of Pitt and Shephard (1999), which resamples by each particle's forecast."""

    def ahead(self, weighted: WeightedParticles, date: Observations) -> Float[Array, " N"]:
        kernel, weighted, date = jax.lax.stop_gradient((self, weighted, date))
        guess = jnp.nan_to_num(kernel._predictive(weighted, date), nan=-jnp.inf, neginf=-jnp.inf)
        mean = scaled(weighted.log_weights + guess).log_mean - scaled(weighted.log_weights).log_mean
        return jnp.where(jnp.isfinite(mean), jnp.logaddexp(guess - mean, math.log(_FLOOR)), 0.0)

    def _predictive(self, weighted: WeightedParticles, date: Observations) -> Float[Array, " N"]:
        """Approximate log p(y[t] | s[t-1]) by linearising in the shocks, or at zero shocks."""
        law, (state, volatility) = self.space.shocks, weighted.particles
        zeros = jnp.zeros((law.size, state.shape[1]))
        h = law.volatility.persistence[:, None] * volatility
        if self.space.has_density:
            return self.space.log_density(date.y, state, zeros, Now(date.t, h))
        multiples = jnp.exp(law.log_scales(h, zeros[: len(law.tails.positions)]))
        line = self.problem(state, ScaleDraws(h, multiples, 0.0), date).line(zeros)
        return condition(standard(*zeros.shape), line, date.variances, date.seen).log_density
