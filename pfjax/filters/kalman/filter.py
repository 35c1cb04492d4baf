"""`Kalman`: the exact filter of a linear model with Gaussian shocks."""

from collections.abc import Sequence
from typing import ClassVar, Self

from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.filters.base import Filter, Filtered, Randomness, Smoothed
from pfjax.filters.kalman import forward, likelihood, singularity, smoothing
from pfjax.filters.kalman.suitability import linear
from pfjax.statespace.model import Description
from pfjax.statespace.paths import Paths
from pfjax.statespace.space import StateSpace


class Kalman(Filter):
    """The exact likelihood and smoother of a linear model with Gaussian shocks.

    The start may be stationary, given, diffuse or mixed, the matrices may vary by date, and any
    cell may be missing. A variable that the data leave diffuse has an infinite s.d. A point at
    which some observed cell is an exact function of others has the log-likelihood `-inf`.
    """

    unbiased: ClassVar[bool] = True
    smooth: ClassVar[bool] = True
    random: ClassVar[bool] = False
    exact: ClassVar[bool] = True

    def prepare(self, space: StateSpace, y: Float[Array, "T p"], description: Description) -> Self:
        singularity.check(linear(space, len(y), description.name), y, description)
        return self

    def log_likelihood(
        self,
        space: StateSpace,
        y: Float[Array, "T p"],
        randomness: Randomness = None,
        presample: int = 0,
    ) -> Float[Array, ""]:
        return likelihood.log_likelihood(linear(space, len(y)), y, presample)

    def run(
        self, space: StateSpace, y: Float[Array, "T p"], randomness: Randomness = None
    ) -> Filtered:
        return forward.filtered(linear(space, len(y)), y)

    def smoothed(
        self,
        space: StateSpace,
        y: Float[Array, "T p"],
        key: PRNGKeyArray | None = None,
        draws: int = 0,
    ) -> Smoothed:
        return smoothing.smoothed(linear(space, len(y)), y)

    def mean_path(self, space: StateSpace, y: Float[Array, "T p"]) -> Paths:
        """The smoothed means of `s[0]` and the shocks: one history, which replays to the rest."""
        return smoothing.mean_path(linear(space, len(y)), y)

    def paths(
        self, space: StateSpace, y: Float[Array, "T p"], key: PRNGKeyArray, draws: int
    ) -> Paths:
        return smoothing.draw(linear(space, len(y)), y, key, draws)

    def explain(
        self,
        space: StateSpace,
        y: Float[Array, "T p"],
        randomness: Randomness,
        description: Description,
        dates: Sequence[str],
    ) -> str:
        return singularity.explain(linear(space, len(y)), y, description, dates)
