"""`Kalman`: the exact filter of a linear model with Gaussian shocks."""

from collections.abc import Sequence
from typing import ClassVar, Self

from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.filters.base import Data, Filter, Filtered, Randomness, Smoothed
from pfjax.filters.kalman import forward, likelihood, singularity, smoothing
from pfjax.filters.kalman.suitability import linear
from pfjax.statespace.model import Description
from pfjax.statespace.paths import Paths
from pfjax.statespace.space import StateSpace


class Kalman(Filter):
    """The Kalman filter and smoother, which are exact for a linear model with Gaussian shocks.

    The log-likelihood is the sum over dates of log N(y[t]; E[y[t] | y[1..t-1]], F[t]), where F[t]
    is the variance of the forecast error (Durbin and Koopman, 2012, chapter 7). It draws no random
    numbers, and takes no settings.

    The start may be stationary, given, diffuse or mixed, the matrices may vary by date, and any
    value may be missing. A variable that the data leave diffuse has an infinite s.d. Where an
    observed value is an exact function of others, the log-likelihood is `-inf`.

    Example:
        >>> matrices = {"transition": 0.5, "design": 1.0, "state_cov": 1.0, "obs_cov": 1.0}
        >>> model = pj.LinearModel(lambda params: matrices, {}, observables=["y"])
        >>> data = pd.DataFrame({"y": [0.5, -1.0, 0.3]})
        >>> round(float(pj.Likelihood(model, data, filter=pj.Kalman())()), 2)
        -4.37
    """

    unbiased: ClassVar[bool] = True
    smooth: ClassVar[bool] = True
    random: ClassVar[bool] = False
    exact: ClassVar[bool] = True

    def prepare(self, space: StateSpace, y: Data, description: Description) -> Self:
        singularity.check(linear(space, len(y), description.name), y, description)
        return self

    def log_likelihood(
        self, space: StateSpace, y: Data, randomness: Randomness = None, presample: int = 0
    ) -> Float[Array, ""]:
        return likelihood.log_likelihood(linear(space, len(y)), y, presample)

    def run(self, space: StateSpace, y: Data, randomness: Randomness = None) -> Filtered:
        return forward.filtered(linear(space, len(y)), y)

    def smoothed(
        self, space: StateSpace, y: Data, key: PRNGKeyArray | None = None, draws: int = 0
    ) -> Smoothed:
        return smoothing.smoothed(linear(space, len(y)), y)

    def mean_path(self, space: StateSpace, y: Data) -> Paths:
        """Compute the smoothed means of `s[0]` and the shocks, from which the others follow."""
        return smoothing.mean_path(linear(space, len(y)), y)

    def paths(self, space: StateSpace, y: Data, key: PRNGKeyArray, draws: int) -> Paths:
        return smoothing.draw(linear(space, len(y)), y, key, draws)

    def explain(
        self,
        space: StateSpace,
        y: Data,
        randomness: Randomness,
        description: Description,
        dates: Sequence[str],
    ) -> str:
        return singularity.explain(linear(space, len(y)), y, description, dates)
