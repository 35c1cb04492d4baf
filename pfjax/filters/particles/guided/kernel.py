"""The guided kernel: it draws the shocks where this date's and the later data put them."""

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.filters.particles.draws import uniforms
from pfjax.filters.particles.guided.look_ahead import GuidedInputs, tilted_start
from pfjax.filters.particles.kernels.base import Move, Particles, ShockKernel
from pfjax.filters.particles.kernels.exact_series import Solved, meet_exact
from pfjax.filters.particles.kernels.gaussian import (
    GaussianFactor,
    Line,
    condition,
    identities,
    product,
    standard,
)
from pfjax.filters.particles.kernels.observations import (
    Observations,
    PeriodProblem,
    from_first_solved,
)
from pfjax.filters.particles.kernels.scales import draw_scales, draw_volatility
from pfjax.filters.particles.loop import WeightedParticles
from pfjax.linalg.batched import apply, apply_each, total


class GuidedKernel(ShockKernel):
    dates: GuidedInputs
    # The share of blind draws. None if there can be none.
    defensive: Float[Array, ""] | None
    # The shocks that only scale others. They are drawn first, from their own law.
    outer: tuple[int, ...] = eqx.field(static=True)

    @property
    def draws(self) -> tuple[int, int]:
        start, date = super().draws
        return start, date + (self.defensive is not None)

    def start(self, draws: Float[Array, "r N"]) -> WeightedParticles:
        first = jax.tree.map(lambda array: array[0], self.dates)
        initial, volatility = self.space.initial, self.space.shocks.volatility
        size = initial.root.shape[1]
        law = tilted_start(initial, first.centre, first.information)
        z = law.mean[:, None] + law.root @ draws[:size]
        log_weights = total(draws[:size] ** 2 - z**2) / 2 + jnp.sum(jnp.log(jnp.diag(law.root)))
        sd = volatility.initial_sd
        h, weights = draw_volatility(0 * sd[:, None], sd, draws[size:], first.volatility)
        return WeightedParticles(
            Particles(initial.mean[:, None] + initial.root @ z, h), log_weights + weights
        )

    def ahead(self, cloud: WeightedParticles, date: GuidedInputs) -> Float[Array, " N"]:
        state, volatility = cloud.particles
        gap, information = state - date.centre[:, None], date.information
        slope = apply(information[:-1, :-1], gap) / 2 + information[:-1, -1:]
        return date.volatility.log(volatility) - total(gap * slope)

    def move(
        self, cloud: WeightedParticles, draws: Float[Array, "d N"], date: GuidedInputs
    ) -> tuple[WeightedParticles, Move]:
        law, (state, volatility), cells = self.space.shocks, cloud.particles, date.cells
        normals, others = draws[: law.size], draws[law.size : super().draws[1]]
        scales = draw_scales(law, volatility, others, date.hints)
        problem = self.problem(state, scales, cells)
        line, tilt = self._linearise(problem, state, normals, date)

        tilted, log_integral = tilt.of_standard()
        given = condition(tilted, line, cells.variances, cells.seen)

        z = given.law.draw(normals)
        if self.defensive is not None:
            share = self.defensive
            z, blind_ratio = jax.lax.cond(
                eqxi.unvmap_any(share > 0),
                lambda: jax.checkpoint(_blind_draw)(line, cells, normals, draws[-1], share, z),
                lambda: (z, jnp.zeros_like(draws[-1])),
            )
        # The prior over the proposal, on the plane where the exact lines are met.
        log_weights = log_integral - tilt.log(z) + given.log_density - cells.log_density(line(z))
        if self.defensive is not None:
            parts = jnp.log1p(-share) - log_weights, jnp.log(share) - blind_ratio
            larger = jax.lax.stop_gradient(jnp.maximum(*parts))
            log_weights = -larger - jnp.log(sum(jnp.exp(part - larger) for part in parts))

        def solve(first: int) -> Solved:
            part = Line(line.target[first:], line.slopes[first:])
            return meet_exact(problem, first, part, given.gains[first:], z, search=self.search)

        solved = from_first_solved(cells, self.exact, solve)
        solved = solved._replace(log_weights=solved.log_weights + log_weights)
        return self.land(cloud, scales, problem, solved)

    def _linearise(
        self, problem: PeriodProblem, state: Array, normals: Array, date: GuidedInputs
    ) -> tuple[Line, GaussianFactor]:
        """The date's residuals and the guess of the later data's density, both in `z`."""
        shocks = jnp.broadcast_to(date.shocks[:, None], normals.shape)
        if not self.outer:
            gap = state - date.centre[:, None]
            linear = apply(date.attraction[:, :-1], gap) + date.attraction[:, -1:]
            return problem.line(shocks), _in_z(
                problem, GaussianFactor(linear, date.curvature[:, :, None])
            )
        # Each particle has a volatility of its own, and so its own response to the other shocks.
        inner = ~np.isin(np.arange(normals.shape[0]), self.outer)[:, None]
        drawn = jnp.where(inner, 0.0, normals)
        shocks = shocks + problem.shocks(drawn)
        line, tilt = problem.line(shocks), _in_z(problem, _own_tilt(problem, shocks, date))
        linear = tilt.linear - apply_each(tilt.precision, drawn)
        return (
            Line(line(drawn), line.slopes * inner),
            GaussianFactor(linear * inner, tilt.precision * inner * inner[:, None]),
        )


def _in_z(problem: PeriodProblem, tilt: GaussianFactor) -> GaussianFactor:
    precision = problem.in_z(problem.in_z(tilt.precision).swapaxes(0, 1))
    return GaussianFactor(problem.in_z(tilt.linear[None])[0], precision)


def _own_tilt(
    problem: PeriodProblem, shocks: Float[Array, "m N"], date: GuidedInputs
) -> GaussianFactor:
    """The guess of the later data's density, through each particle's own linearised transition."""
    (size, count), information = shocks.shape, date.next_information
    state, linear = jax.linearize(problem.period.transition, shocks)
    impact = jax.vmap(linear, out_axes=1)(identities(size, count))
    gap = state - date.next_centre[:, None] - apply_each(impact, shocks)
    slope = information[:-1, :-1] @ gap + information[:-1, -1:]
    weighted = jnp.tensordot(information[:-1, :-1], impact, 1)
    return GaussianFactor(-total(impact * slope[:, None]), product(impact.swapaxes(0, 1), weighted))


def _blind_draw(
    line: Line, cells: Observations, normals: Array, choices: Array, share: Array, others: Array
) -> tuple[Float[Array, "m N"], Float[Array, " N"]]:
    """For a share of particles, a draw that heeds the exact lines alone; and its weight."""
    given = condition(standard(*normals.shape), line, cells.variances, cells.exact)
    return jnp.where(uniforms(choices) < share, given.law.draw(normals), others), given.log_density
