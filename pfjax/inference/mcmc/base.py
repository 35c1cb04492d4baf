"""What every sampler is given, and what it gives back."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.errors import PfjaxError
from pfjax.filters.base import Randomness
from pfjax.inference.coordinates import Coordinates
from pfjax.inference.likelihood import ArrayLikelihood, Likelihood
from pfjax.runs.checkpoint import Checkpoint
from pfjax.runtime.progress import Reporter

# Arrays by name. A run's state is made of these alone, so a checkpoint can hold it as it is.
Arrays = dict[str, Any]


class LogPosterior(eqx.Module):
    """The posterior of the unconstrained coordinates."""

    core: ArrayLikelihood
    coordinates: Coordinates

    def log_likelihood(self, z: Float[Array, " d"], randomness: Randomness) -> Float[Array, ""]:
        return self.core(self.coordinates.point(z), randomness if self.core.filter.random else None)

    def log_prior(self, z: Float[Array, " d"]) -> Float[Array, ""]:
        """The prior density of the coordinates, so with the Jacobian."""
        value = self.coordinates.log_prior(z) + self.coordinates.log_jacobian(z)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def log_density(self, z: Float[Array, " d"], randomness: Randomness) -> Float[Array, ""]:
        return self.log_likelihood(z, randomness) + self.log_prior(z)

    def describe(self, z: Float[Array, " d"], log_density: Float[Array, ""]) -> Arrays:
        """A chain's entries at a point whose `log_density` is known."""
        prior = self.log_prior(z)
        likelihood = jnp.where(jnp.isfinite(prior), log_density - prior, -jnp.inf)
        return {"position": z, "log_likelihood": likelihood, "log_prior": prior}


@dataclasses.dataclass(frozen=True)
class SampleTask:
    """One call of `sample`, checked."""

    lik: Likelihood
    coordinates: Coordinates
    key: PRNGKeyArray
    draws: int
    # Chains that have not converged after `draws` go on, up to this many.
    most_draws: int
    warmup: int
    chains: int
    checkpoint: Checkpoint
    report: Reporter

    @property
    def target(self) -> LogPosterior:
        return LogPosterior(self.lik.core, self.coordinates)

    def generator(self, *labels: int) -> np.random.Generator:
        """The host's random numbers for one purpose: the same on every resumption and process."""
        return np.random.default_rng([*np.asarray(jax.random.key_data(self.key)), *labels])


@dataclasses.dataclass(frozen=True)
class Run:
    """A sampler's output."""

    # `position`, `log_likelihood`, `acceptance`, `unsolved` and others, over (chain, draw).
    trace: Arrays
    # What was tuned or measured on the way, as numbers that JSON can hold.
    measured: dict[str, Any]


class Sampler(abc.ABC):
    """A method for `sample`. Each is a frozen dataclass of settings."""

    # Chains that have not converged go on, up to this many times the default number of draws.
    stretch: ClassVar[int] = 2
    # Whether it begins at the given start, so that `estimate` should search for the mode first.
    uses_start: ClassVar[bool] = True

    @abc.abstractmethod
    def lengths(self, dimension: int) -> tuple[int, int]:
        """The default numbers of draws and of warm-up steps, for each chain."""

    @abc.abstractmethod
    def run(self, job: SampleTask) -> Run:
        """Draw from the posterior, or go on from the job's checkpoint."""

    def check(self, lik: Likelihood) -> None:
        """Refuse a likelihood that does not suit this method."""
        if (
            lik.filter.random
            and not lik.filter.for_sampling().unbiased
            and not self.holds_noise(lik)
        ):
            raise PfjaxError(
                f"{type(self).__name__} needs an unbiased likelihood, and that of {lik.filter!r} "
                "is biased. Choose another filter, or accept an approximate posterior with "
                "RandomWalk(correlation=1), which keeps one set of random numbers."
            )

    def holds_noise(self, lik: Likelihood) -> bool:
        """Whether one set of the filter's random numbers serves the whole run."""
        return False


def seeds(generator: np.random.Generator, count: int) -> np.ndarray:
    """The data of `count` keys, made without JAX."""
    return generator.integers(2**32, size=(count, 2), dtype=np.uint32)


def key_of(seed: Any) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def require_between(name: str, value: Any, lower: float, upper: float) -> None:
    """Refuse a setting that is not a number strictly between two limits."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not lower < value < upper:
        raise PfjaxError(f"{name} must be a number between {lower} and {upper}, not {value!r}.")
