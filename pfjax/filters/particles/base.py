"""What the filters that draw a state space's shocks share: all but their kernel."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.filters.base import Filter, Filtered, Randomness, Smoothed, run_filter
from pfjax.filters.particles import draws as drawing
from pfjax.filters.particles import loop, moments, score
from pfjax.filters.particles.guided.kernel import GuidedKernel
from pfjax.filters.particles.guided.look_ahead import make_guide
from pfjax.filters.particles.kernels.base import ShockKernel
from pfjax.filters.particles.kernels.bootstrap import BootstrapKernel
from pfjax.filters.particles.kernels.observations import cells_by_date
from pfjax.filters.particles.smoothing import histories
from pfjax.filters.particles.suitability import Structure, examine, why_impossible
from pfjax.statespace.linear import LinearSpace
from pfjax.statespace.model import Description
from pfjax.statespace.paths import Paths
from pfjax.statespace.space import StateSpace

# Each of the smoother's filters has a number of particles in this range, if it can be guided.
_SMOOTHING_PARTICLES = 300, 2000


class ShockFilter(Filter):
    structure: Structure = eqx.field(static=True, default=Structure(), kw_only=True, repr=False)

    @abc.abstractmethod
    def plan(self, start_draws: int, date_draws: int) -> loop.LoopSettings: ...

    @abc.abstractmethod
    def kernel(self, space: StateSpace, y: Float[Array, "T p"], search: bool) -> ShockKernel:
        """`search` asks the kernel to look for second roots."""

    def prepare(self, space: StateSpace, y: Float[Array, "T p"], description: Description) -> Self:
        return dataclasses.replace(self, structure=examine(space, y, description))

    def noise(self, space: StateSpace, periods: int, key: PRNGKeyArray) -> dict[str, Array]:
        y = jnp.zeros((periods, space.error_cov.shape[-1]))
        shapes = self.plan(*eqx.filter_eval_shape(self.kernel, space, y, False).draws).shapes
        return drawing.noise(key, shapes, periods)

    def log_likelihood(
        self, space: StateSpace, y: Float[Array, "T p"], randomness: Randomness, presample: int = 0
    ) -> Float[Array, ""]:
        kernel = self.kernel(space, y, False)
        value = self.estimate(kernel, self.plan(*kernel.draws), randomness)
        if not presample:
            return value
        # A filter that looks ahead has no term of a date's own, so the first dates are run again.
        early = drawing.first_dates(randomness, presample)
        return value - self.log_likelihood(space, y[:presample], early)

    def estimate(
        self, kernel: ShockKernel, plan: loop.LoopSettings, randomness: Randomness
    ) -> Float[Array, ""]:
        return score.log_likelihood(kernel, plan, randomness)

    def run(self, space: StateSpace, y: Float[Array, "T p"], randomness: Randomness) -> Filtered:
        kernel = self.kernel(space, y, True)
        return moments.filtered(kernel, self.plan(*kernel.draws), randomness)

    def smoothed(
        self, space: StateSpace, y: Float[Array, "T p"], key: PRNGKeyArray | None, draws: int
    ) -> Smoothed:
        return moments.smoothed(space, y, *self.histories(space, y, key, draws))

    def paths(
        self, space: StateSpace, y: Float[Array, "T p"], key: PRNGKeyArray, draws: int
    ) -> Paths:
        return self.histories(space, y, key, draws)[0]

    def histories(
        self, space: StateSpace, y: Float[Array, "T p"], key: PRNGKeyArray | None, draws: int
    ) -> tuple[Paths, Array | None]:
        """The smoothed law is the model's, not the filter's, so the best kernel draws from it."""
        assert key is not None
        particles = self.plan(0, 0).particles
        if space.has_density:
            kernel: ShockKernel = self.blind(BootstrapKernel, space, y, False)
        else:
            kernel = self.steered(space, y, False, look_ahead=True, cautious=True)
            particles = sorted((particles, *_SMOOTHING_PARTICLES))[1]
        plan = loop.LoopSettings(particles, *kernel.draws, threshold=0.5)
        drawn = histories(
            kernel, plan, key, draws, lambda step: (step.record.shocks, step.weighted.particles[1])
        )
        return Paths(drawn.start.state, *drawn.dates), drawn.distinct

    def explain(
        self,
        space: StateSpace,
        y: Float[Array, "T p"],
        randomness: Randomness,
        description: Description,
        dates: Sequence[str],
    ) -> str:
        return why_impossible(space, y, run_filter(self, space, y, randomness), description, dates)

    def blind(
        self,
        kind: type[BootstrapKernel],
        space: StateSpace,
        y: Array,
        search: bool,
        **settings: float,
    ) -> BootstrapKernel:
        exact = self.structure.exact
        cells = cells_by_date(space, y, exact)
        return kind(space=space, exact=len(exact), search=search, dates=cells, **settings)

    def steered(
        self, space: StateSpace, y: Array, search: bool, *, look_ahead: bool, cautious: bool
    ) -> GuidedKernel:
        exact, outer = self.structure
        cautious = cautious and not isinstance(space, LinearSpace)
        cells = cells_by_date(space, y, exact)
        guide = make_guide(
            space, cells, outer, look_ahead=look_ahead, cautious=cautious, smooth=self.smooth
        )
        return GuidedKernel(
            space=space, exact=len(exact), search=search, outer=outer, **guide._asdict()
        )
