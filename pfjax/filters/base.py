"""What every filter does. Data are an array `(T, p)` with NaN in the missing cells."""

import abc
import math
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.statespace.model import Description
from pfjax.statespace.paths import Paths
from pfjax.statespace.space import StateSpace

LOG_2PI = math.log(2 * math.pi)

# A key, or the standard normal arrays that `Filter.noise` makes of one. None if nothing is drawn.
Randomness = PRNGKeyArray | dict[str, Array] | None


class MeanAndSd(eqx.Module):
    mean: Float[Array, "T k"]
    sd: Float[Array, "T k"]


class Filtered(eqx.Module):
    """One forward pass, by date."""

    # log p(y[t] | y[1..t-1]).
    terms: Float[Array, " T"]
    # The variables given y[1..t], and given y[1..t-1].
    filtered: MeanAndSd
    predicted: MeanAndSd
    # The observables given y[1..t-1], with their measurement errors.
    forecast: MeanAndSd
    # The rest is None unless there are particles. The effective sample size:
    ess: Float[Array, " T"] | None = None
    # That behind the filtered moments, if they come from another pass than the likelihood.
    filter_ess: Float[Array, " T"] | None = None
    # The log-volatilities given y[1..t].
    volatility: MeanAndSd | None = None
    # The share of particles for which the exact series had no root, and the share of the
    # likelihood term that a second root would add.
    no_root: Float[Array, " T"] | None = None
    second_root: Float[Array, " T"] | None = None


class Smoothed(eqx.Module):
    """Moments given the whole sample."""

    variables: MeanAndSd
    shocks: MeanAndSd
    errors: MeanAndSd
    volatility: MeanAndSd
    # Where the moments are simulated: the histories, and how many differ at the first date.
    paths: Paths | None = None
    distinct: Float[Array, ""] | None = None


class Filter(eqx.Module):
    """A way to evaluate a likelihood. Only `prepare` may use the host; the rest is pure JAX."""

    # Whether the likelihood (not its log) is estimated without bias.
    unbiased: eqx.AbstractClassVar[bool]
    # Whether, under one key, the value is a smooth function of the parameters.
    smooth: eqx.AbstractClassVar[bool]
    # Whether it draws random numbers.
    random: ClassVar[bool] = True

    @property
    def size(self) -> int | None:
        """Its number of particles or draws, if it has any."""
        return getattr(self, "particles", getattr(self, "draws", None))

    def prepare(self, space: StateSpace, y: Float[Array, "T p"], description: Description) -> Self:
        """This filter, fitted to the model's structure; a `ModelError` if it does not suit it.

        `space` is concrete, at the model's own values, and its status may not be OK.
        """
        return self

    def for_sampling(self) -> Self:
        """This filter without any correction that helps the log-likelihood and biases its level."""
        return self

    def noise(self, space: StateSpace, periods: int, key: PRNGKeyArray) -> dict[str, Array]:
        """The draws of `key` as standard normal arrays. Only the shapes of `space` are read."""
        return {}

    @abc.abstractmethod
    def log_likelihood(
        self, space: StateSpace, y: Float[Array, "T p"], randomness: Randomness, presample: int = 0
    ) -> Float[Array, ""]:
        """log p(y[presample+1..T] | y[1..presample]). The caller turns NaN into -inf."""

    @abc.abstractmethod
    def run(self, space: StateSpace, y: Float[Array, "T p"], randomness: Randomness) -> Filtered:
        """The forward pass with its diagnostics."""

    @abc.abstractmethod
    def smoothed(
        self, space: StateSpace, y: Float[Array, "T p"], key: PRNGKeyArray | None, draws: int
    ) -> Smoothed:
        """Smoothed moments, from `draws` histories where they are not known exactly."""

    @abc.abstractmethod
    def paths(
        self, space: StateSpace, y: Float[Array, "T p"], key: PRNGKeyArray, draws: int
    ) -> Paths:
        """Joint draws of the start, the shocks and the log-volatilities given the whole sample."""

    def explain(
        self,
        space: StateSpace,
        y: Float[Array, "T p"],
        randomness: Randomness,
        description: Description,
        dates: Sequence[str],
    ) -> str:
        """Why the likelihood is -inf at a concrete point with a solution. It may use the host."""
        return "The model gives the data no probability at this point."


@eqx.filter_jit
def run_filter(filter: Filter, space: StateSpace, y: Array, randomness: Randomness) -> Filtered:
    return filter.run(space, y, randomness)
