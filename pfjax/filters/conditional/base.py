"""What `NAIS` and `RaoBlackwellised` share: given paths of the volatilities, they smooth alike."""

import abc
from collections.abc import Sequence

import jax
from jaxtyping import PRNGKeyArray

from pfjax.filters.base import Data, Filter, Randomness, Smoothed
from pfjax.filters.conditional import smoothing
from pfjax.filters.conditional.density import Draws
from pfjax.filters.conditional.forms import ConditionallyLinear, form_of
from pfjax.filters.kalman import singularity
from pfjax.filters.particles.loop import LoopSettings
from pfjax.statespace.model import Description
from pfjax.statespace.paths import Paths
from pfjax.statespace.space import StateSpace


class ConditionalFilter(Filter):
    """A filter that draws the process `h` behind the shocks' scales, and integrates out the rest.

    Given `h` the model is linear and Gaussian, so each draw has its own Kalman filter and smoother.
    """

    def form(self, space: StateSpace, periods: int = 0) -> ConditionallyLinear:
        """Split `space` into its linear part and `h`, or raise an error that names this filter."""
        return form_of(space, periods, type(self).__name__)

    @abc.abstractmethod
    def histories(self, space: StateSpace, y: Data, key: PRNGKeyArray, draws: int) -> Draws:
        """Draw equally weighted paths of `h` given all the data."""

    @abc.abstractmethod
    def loop_settings(self, space: StateSpace) -> LoopSettings:
        """Return the settings of the particle pass that filters and forecasts date by date."""

    def smoothed(
        self, space: StateSpace, y: Data, key: PRNGKeyArray | None, draws: int
    ) -> Smoothed:
        assert key is not None
        drawn = self.histories(space, y, jax.random.fold_in(key, 0), draws)
        return smoothing.smoothed(self.form(space), y, drawn, jax.random.fold_in(key, 1))

    def paths(self, space: StateSpace, y: Data, key: PRNGKeyArray, draws: int) -> Paths:
        drawn = self.histories(space, y, jax.random.fold_in(key, 0), draws)
        return smoothing.paths(self.form(space), y, drawn, jax.random.fold_in(key, 1))

    def explain(
        self,
        space: StateSpace,
        y: Data,
        randomness: Randomness,
        description: Description,
        dates: Sequence[str],
    ) -> str:
        return singularity.explain(self.form(space).linear, y, description, dates)
