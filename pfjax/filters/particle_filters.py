"""The particle filters. Each picks a kernel for the one loop in `particles/loop.py`."""

import dataclasses
import numbers
import warnings
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.errors import ModelError, PfjaxError, PfjaxWarning, require_count
from pfjax.filters.base import Filtered, Randomness
from pfjax.filters.particles import loop, moments
from pfjax.filters.particles.base import ShockFilter
from pfjax.filters.particles.guided.kernel import GuidedKernel
from pfjax.filters.particles.kernels.base import ShockKernel
from pfjax.filters.particles.kernels.bootstrap import AuxiliaryKernel, BootstrapKernel
from pfjax.filters.particles.kernels.tempered import TemperedKernel
from pfjax.filters.particles.settings import Resampled, require_particles
from pfjax.statespace.model import Description
from pfjax.statespace.paths import Paths
from pfjax.statespace.space import StateSpace


class Bootstrap(Resampled, ShockFilter):
    """Draws the shocks from their own law, and solves for those that exact series fix.

    This is the filter of Fernández-Villaverde and Rubio-Ramírez (2007). It suits any model, and
    needs tens of thousands of particles where `Guided` needs hundreds.
    """

    unbiased: ClassVar[bool] = True
    smooth: ClassVar[bool] = False

    def kernel(self, space: StateSpace, y: Float[Array, "T p"], search: bool) -> BootstrapKernel:
        return self.blind(BootstrapKernel, space, y, search)


class Auxiliary(Resampled, ShockFilter):
    """`Bootstrap`, resampling first by how well each particle predicts the coming date."""

    unbiased: ClassVar[bool] = True
    smooth: ClassVar[bool] = False

    def kernel(self, space: StateSpace, y: Float[Array, "T p"], search: bool) -> BootstrapKernel:
        return self.blind(AuxiliaryKernel, space, y, search)


class Tempered(Resampled, ShockFilter):
    """The tempered filter of Herbst and Schorfheide (2019).

    It adapts to its own draws, so it is consistent but not unbiased.

    Args:
        inefficiency: Each stage of a date divides the effective sample size by this.
        mutations: The Metropolis-Hastings steps after each stage.
    """

    unbiased: ClassVar[bool] = False
    smooth: ClassVar[bool] = False

    inefficiency: float = eqx.field(static=True, default=2.0, kw_only=True)
    mutations: int = eqx.field(static=True, default=2, kw_only=True)

    def __check_init__(self) -> None:
        require_count("mutations", self.mutations)
        if not (isinstance(self.inefficiency, numbers.Real) and self.inefficiency > 1):
            raise PfjaxError(f"inefficiency must be above 1, not {self.inefficiency!r}.")

    def kernel(self, space: StateSpace, y: Float[Array, "T p"], search: bool) -> BootstrapKernel:
        settings = {"inefficiency": self.inefficiency, "mutations": self.mutations}
        return self.blind(TemperedKernel, space, y, search, **settings)

    def estimate(
        self, kernel: ShockKernel, plan: loop.LoopSettings, randomness: Randomness
    ) -> Float[Array, ""]:
        # Its particles move together, so no ancestry can be run again by itself.
        return loop.run(kernel, plan, randomness).log_likelihood


class _Steering(ShockFilter):
    """A filter with the guided kernel."""

    look_ahead: eqx.AbstractVar[bool]

    def prepare(self, space: StateSpace, y: Float[Array, "T p"], description: Description) -> Self:
        if space.has_density:
            raise ModelError(
                f"{type(self).__name__} needs Gaussian measurement errors, and {description.name} "
                "gives a log-density instead. Use Bootstrap, Auxiliary or Tempered."
            )
        return super().prepare(space, y, description)

    def kernel(self, space: StateSpace, y: Float[Array, "T p"], search: bool) -> GuidedKernel:
        # Whether a particle is drawn blindly jumps with the parameters.
        return self.steered(space, y, search, look_ahead=self.look_ahead, cautious=not self.smooth)

    def run(self, space: StateSpace, y: Float[Array, "T p"], randomness: Randomness) -> Filtered:
        """Particles that look ahead follow the smoothed law, so the moments need a second pass."""
        if not self.look_ahead:
            return super().run(space, y, randomness)
        plain = self.steered(space, y, True, look_ahead=False, cautious=not self.smooth)
        plan = self.plan(*plain.draws)
        filtered = moments.filtered(plain, plan._replace(threshold=1.0), randomness)
        ahead = loop.run(self.kernel(space, y, False), plan, randomness)
        # The first pass has the better total. Its gap to the second's goes to the dates in
        # proportion to the variance of their terms.
        assert filtered.ess is not None
        noise = 1 / jnp.maximum(filtered.ess, 1) - 1 / (plan.particles + 1)
        gap = ahead.log_likelihood - jnp.sum(filtered.terms)
        terms = jnp.where(
            jnp.isfinite(gap),
            filtered.terms + gap * noise / jnp.sum(noise),
            jnp.where(ahead.ess[1:] > 0, filtered.terms, -jnp.inf),
        )
        return dataclasses.replace(
            filtered, terms=terms, ess=ahead.ess[1:], filter_ess=filtered.ess
        )


class Guided(Resampled, _Steering):
    """Draws the shocks where the data put them. On a linear Gaussian model it equals `Kalman`.

    Args:
        look_ahead: Whether later data steer the draws too. Where the model is too far from linear
            for that to be safe, it fades out by itself.
    """

    unbiased: ClassVar[bool] = True
    smooth: ClassVar[bool] = False
    tunable: ClassVar[bool] = True

    threshold: float = eqx.field(static=True, default=0.7, kw_only=True)
    look_ahead: bool = eqx.field(static=True, default=True, kw_only=True)


class ImportanceSampler(_Steering):
    """The proposal of `Guided` with no resampling: under one key it is smooth in the parameters.

    `LBFGS`, exact Hessians and `NUTS` apply to it. Its error grows faster with the dates.
    """

    unbiased: ClassVar[bool] = True
    smooth: ClassVar[bool] = True
    look_ahead: ClassVar[bool] = True  # type: ignore[misc]

    draws: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        require_particles("draws", self.draws)

    def plan(self, start_draws: int, date_draws: int) -> loop.LoopSettings:
        return loop.LoopSettings(int(self.draws), start_draws, date_draws, threshold=0.0)


class Inversion(ShockFilter):
    """Solves each date for its shocks: it needs one series for each, and no measurement errors.

    It is exact if the start is known and no cell is missing. Otherwise it warns, and takes the
    start, and what the observed cells leave open of the shocks, to be at their means.
    """

    smooth: ClassVar[bool] = True
    random: ClassVar[bool] = False

    # Whether it is exact for the model and the data that it was prepared for.
    complete: bool = eqx.field(static=True, default=True, kw_only=True, repr=False)

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        return self.complete

    def prepare(self, space: StateSpace, y: Float[Array, "T p"], description: Description) -> Self:
        prepared, name = super().prepare(space, y, description), description.name
        noisy = [
            n for i, n in enumerate(description.observables) if i not in prepared.structure.exact
        ]
        if noisy:
            raise ModelError(
                f"Inversion needs series with no measurement error, and in {name} these have one: "
                f"{', '.join(noisy)}. Use Guided."
            )
        if not space.shocks.gaussian or space.shocks.size != y.shape[1]:
            raise ModelError(
                f"Inversion needs Gaussian shocks, one for each series. {name} has {y.shape[1]} "
                f"series and the {'' if space.shocks.gaussian else 'non-Gaussian '}shocks "
                f"{', '.join(description.shocks)}. Use Guided."
            )
        unknown = ["the random start"] * bool(np.any(space.initial.root))
        unknown += ["the shocks behind the missing cells"] * bool(np.isnan(y).any())
        if unknown:
            warnings.warn(
                f"Inversion puts {' and '.join(unknown)} at the mean, so its likelihood of {name} "
                "is approximate. Guided integrates them out.",
                PfjaxWarning,
                stacklevel=3,
            )
        return dataclasses.replace(prepared, complete=not unknown)

    def plan(self, start_draws: int, date_draws: int) -> loop.LoopSettings:
        return loop.LoopSettings(1, start_draws, date_draws, threshold=0.0)

    def kernel(self, space: StateSpace, y: Float[Array, "T p"], search: bool) -> BootstrapKernel:
        return self.blind(BootstrapKernel, space, y, search)

    def noise(self, space: StateSpace, periods: int, key: PRNGKeyArray) -> dict[str, Array]:
        return {}

    def log_likelihood(
        self, space: StateSpace, y: Float[Array, "T p"], randomness: Randomness, presample: int = 0
    ) -> Float[Array, ""]:
        value = super().log_likelihood(space, y, None, presample)
        return jnp.where(jnp.any(space.error_cov), -jnp.inf, value)

    def histories(
        self, space: StateSpace, y: Float[Array, "T p"], key: PRNGKeyArray | None, draws: int
    ) -> tuple[Paths, None]:
        kernel = self.kernel(space, y, False)
        result = loop.run(kernel, self.plan(*kernel.draws), None, lambda step: step.record.shocks)
        parts = result.first.particles.state, result.kept, jnp.zeros((len(y), 0, 1))
        return Paths(*(jnp.repeat(part, draws, axis=-1) for part in parts)), None

    def explain(
        self,
        space: StateSpace,
        y: Float[Array, "T p"],
        randomness: Randomness,
        description: Description,
        dates: Sequence[str],
    ) -> str:
        if np.any(space.error_cov):
            return "Inversion needs series with no measurement error, and here they have one."
        return super().explain(space, y, None, description, dates)
