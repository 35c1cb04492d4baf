"""`Inversion`, the public filter, with and without draws."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.errors import ModelError, warn
from pfjax.filters.base import Data, Filtered, Randomness
from pfjax.filters.inversion import branches, draws, histories, suitability
from pfjax.filters.inversion.system import System
from pfjax.filters.particles import draws as drawing
from pfjax.filters.particles import loop
from pfjax.filters.particles.base import ShockFilter
from pfjax.filters.particles.kernels.bootstrap import BootstrapKernel
from pfjax.filters.particles.settings import require_particles
from pfjax.linalg.covariance import smooth_root
from pfjax.statespace.model import Description
from pfjax.statespace.paths import Paths
from pfjax.statespace.space import StateSpace

_MOST_DRAWS = 100_000


class Inversion(ShockFilter):
    """The inversion filter, which solves each date's observations for that date's shocks.

    With one series for each shock and no measurement errors, y[t] = g(s[t-1], u[t]) fixes u[t].
    Newton's method finds it, and the date adds log p(u[t]) - log |det dg/du| to the log-likelihood.

    With `draws`, it integrates over all that the data leave open: the start, missing values,
    measurement errors and spare shocks. It finds their most likely values, and samples around them.
    Stochastic volatility and Student-t tails are integrated out exactly. The likelihood is then
    unbiased and smooth. It is the default for a large nonlinear model with few measurement errors.
    It counts the shocks that are continuous with the linear model's, and `monte_carlo_error` warns
    if others have real mass.

    Without `draws` it is not random, and needs Gaussian shocks, one for each series, and no
    measurement errors. It is then exact if the start is known and no value is missing. Otherwise it
    warns, and sets the start, and the directions of the shocks that the data leave open, to their
    means.

    Args:
        draws: The number of importance draws, or None.

    Example:
        >>> matrices = {"transition": 0.5, "design": 1.0, "state_cov": 1.0, "initial_state": 0.0}
        >>> model = pj.LinearModel(lambda params: matrices, {}, observables=["y"], init="given")
        >>> data = pd.DataFrame({"y": [0.0, 1.0, 0.5]})  # The shocks are 0, 1 and 0.
        >>> round(float(pj.Likelihood(model, data, filter=pj.Inversion())()), 2)
        -3.26
    """

    smooth: ClassVar[bool] = True

    draws: int | None = eqx.field(static=True, default=None, kw_only=True)
    # Whether it is exact for the model and the data that it was prepared for.
    complete: bool = eqx.field(static=True, default=True, kw_only=True, repr=False)
    # The series whose measurement errors it integrates over.
    noisy: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)
    # Whether its gradient may be cheap and slightly off.
    rough: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        if self.draws is not None:
            require_particles("draws", self.draws, least=2, most=_MOST_DRAWS)

    def __repr__(self) -> str:
        return f"Inversion(draws={self.draws})" if self.draws else "Inversion()"

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        return self.complete or self.random

    @property
    def random(self) -> bool:  # type: ignore[override]
        return self.draws is not None

    # With draws it has all these properties, and without them none.
    has_log_weights = dear = tunable = random  # type: ignore[assignment]

    def prepare(self, space: StateSpace, y: Data, description: Description) -> Self:
        if self.draws:
            noisy = suitability.noisy_series(space, description)
            if reason := suitability.refusal(space, description, noisy):
                raise ModelError(reason)
            return dataclasses.replace(super().prepare(space, y, description), noisy=noisy)
        prepared, name = super().prepare(space, y, description), description.name
        exact = prepared.structure.exact
        errors = [series for i, series in enumerate(description.observables) if i not in exact]
        if errors:
            raise ModelError(
                f"Inversion needs series with no measurement error, and in {name} these have one: "
                f"{', '.join(errors)}. Use Inversion(draws=200) or Guided."
            )
        if not space.shocks.gaussian or space.shocks.size != y.shape[1]:
            raise ModelError(
                f"Inversion needs Gaussian shocks, one for each series. {name} has {y.shape[1]} "
                f"series and the {'' if space.shocks.gaussian else 'non-Gaussian '}shocks "
                f"{', '.join(description.shocks)}. Use Inversion(draws=200) or Guided."
            )
        unknown = ["the random start"] * bool(np.any(space.initial.root))
        unknown += ["the shocks behind the missing cells"] * bool(np.isnan(y).any())
        if unknown:
            warn(
                f"Inversion puts {' and '.join(unknown)} at the mean, so its likelihood of {name} "
                "is approximate. Inversion(draws=200) integrates them out."
            )
        return dataclasses.replace(prepared, complete=not unknown)

    def with_rough_gradient(self) -> Self:
        return dataclasses.replace(self, rough=True)

    def plan(self, start_draws: int, date_draws: int) -> loop.LoopSettings:
        return loop.LoopSettings(1, start_draws, date_draws, threshold=0.0)

    def kernel(self, space: StateSpace, y: Data, search: bool) -> BootstrapKernel:
        return self.bootstrap_kernel(BootstrapKernel, space, y, search)

    def noise(self, space: StateSpace, periods: int, key: PRNGKeyArray) -> dict[str, Array]:
        if not self.draws:
            return {}
        system = self._system(space, jnp.zeros((periods, space.error_cov.shape[-1])))
        return drawing.noise(key, draws.shapes(system, self.draws), periods)

    def log_likelihood(
        self, space: StateSpace, y: Data, randomness: Randomness, presample: int = 0
    ) -> Float[Array, ""]:
        if not (count := self.draws):
            value = super().log_likelihood(space, y, None, presample)
            return jnp.where(jnp.any(space.error_cov), -jnp.inf, value)

        def estimate(y: Data) -> Array:
            system = self._system(space, y)
            weights = draws.log_weights(system, randomness, count, rough=self.rough)
            return loop.scaled(weights).log_mean

        if not presample:
            return estimate(y)
        # The presample keeps the data's shape, so that one compiled program serves both.
        whole, early = jax.lax.map(estimate, jnp.stack([y, y.at[presample:].set(jnp.nan)]))
        return whole - early

    def log_weights(
        self, space: StateSpace, y: Data, key: PRNGKeyArray, count: int
    ) -> Float[Array, " count"]:
        return histories.independent_weights(self._system(space, y), key, count)

    def run(self, space: StateSpace, y: Data, randomness: Randomness) -> Filtered:
        if not self.draws:
            return super().run(space, y, randomness)
        return histories.filtered(self._system(space, y), randomness, self.draws)

    def histories(
        self, space: StateSpace, y: Data, key: PRNGKeyArray | None, draws: int
    ) -> tuple[Paths, Array | None]:
        if self.draws:
            assert key is not None
            return histories.smoothed(self._system(space, y), key, draws, self.draws)
        kernel = self.kernel(space, y, False)
        result = loop.run(kernel, self.plan(*kernel.draws), None, lambda step: step.record.shocks)
        parts = result.first.particles.state, result.kept, jnp.zeros((len(y), 0, 1))
        return Paths(*(jnp.repeat(part, draws, axis=-1) for part in parts)), None

    def explain(
        self,
        space: StateSpace,
        y: Data,
        randomness: Randomness,
        description: Description,
        dates: Sequence[str],
    ) -> str:
        if self.draws:
            reason = suitability.refusal(space, description, self.noisy)
            return reason or branches.why_impossible(self._system(space, y), description, dates)
        if np.any(space.error_cov):
            return "Inversion needs series with no measurement error, and here they have one."
        return super().explain(space, y, None, description, dates)

    def doubts(
        self, space: StateSpace, y: Data, description: Description, dates: Sequence[str]
    ) -> list[str]:
        return branches.doubts(self._system(space, y), description, dates) if self.draws else []

    def _system(self, space: StateSpace, y: Data) -> System:
        if (cov := space.initial.cov) is not None:
            space = eqx.tree_at(lambda space: space.initial.root, space, smooth_root(cov))
        return System(space, y, self.noisy)
