"""`monte_carlo_error`: how noisy a simulated likelihood is, and how many particles it needs."""

import dataclasses
import math
import numbers
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from pfjax.analysis.common import arguments
from pfjax.analysis.filter import filter_quietly
from pfjax.errors import PfjaxError, PfjaxWarning, require_count
from pfjax.inference.likelihood import ArrayLikelihood, Likelihood, require_likelihood
from pfjax.results import Result
from pfjax.runtime.devices import spread
from pfjax.runtime.keys import Key, required_key

# Above this s.d. the weights are degenerate, and the error falls more slowly than 1 / sqrt(N).
_DEGENERATE = 2.0
# Above this s.d., the worst run is filtered again to find the dates at fault.
_DOUBTFUL = 1.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MonteCarloError(Result):
    """The log-likelihood under independent keys."""

    values: Float[np.ndarray, " runs"]
    # The filter's particles or draws. None if it draws nothing.
    particles: int | None
    problems: tuple[str, ...] = ()

    @property
    def mean(self) -> float:
        return float(self.values.mean())

    @property
    def sd(self) -> float:
        """The s.d. of one run. It is infinite if some run lost all its particles."""
        return float(self.values.std(ddof=1)) if np.isfinite(self.values).all() else math.inf

    @property
    def log_likelihood(self) -> float:
        """The log of the mean likelihood. Unlike `mean`, it has no bias of half the variance."""
        return float(special.logsumexp(self.values) - math.log(len(self.values)))

    def particles_for(self, sd: float) -> int:
        """The number of particles that gives this s.d., if the variance falls as their inverse."""
        if not (isinstance(sd, numbers.Real) and sd > 0):
            raise PfjaxError(f"The wanted s.d. must be a positive number, not {sd!r}.")
        if self.particles is None:
            raise PfjaxError("This filter has no particles, and no Monte Carlo error.")
        if math.isinf(self.sd):
            raise PfjaxError("Some runs lost all their particles. Measure again with more.")
        if self.sd > _DEGENERATE:
            warnings.warn(
                f"An s.d. of {self.sd:.1f} falls more slowly than the rule assumes, so this number "
                "is too low. Measure again with it.",
                PfjaxWarning,
                stacklevel=2,
            )
        return max(2, math.ceil(particles_needed(self.particles, self.sd, sd)))

    def to_frame(self) -> pd.DataFrame:
        names = "log_likelihood", "mean", "sd", "particles"
        row = {name: getattr(self, name) for name in names}
        return pd.DataFrame([row | {"runs": len(self.values)}])

    def __repr__(self) -> str:
        line = (
            f"Log-likelihood {self.log_likelihood:.3f}, from {len(self.values)} runs. "
            f"One run has the s.d. {self.sd:.3g}."
        )
        return "\n".join([line, *self.problems])


def monte_carlo_error(
    lik: Likelihood, params: Any = None, *, key: Key | None = None, runs: int = 50
) -> MonteCarloError:
    """The spread of the log-likelihood over `runs` keys.

    If it is large, a warning names the dates and the series where the weights collapse.
    """
    require_likelihood(lik, "monte_carlo_error")
    require_count("runs", runs, least=2)
    point = arguments.one_point(lik.model, params, "monte_carlo_error")
    if not lik.filter.random:
        return MonteCarloError(np.full(runs, lik.require_finite(point)), None)
    key = required_key(key, f"{type(lik.filter).__name__} draws random numbers")
    # This refuses a point with no solution.
    lik.problem(point)
    keys = jax.random.split(key, runs)
    result = MonteCarloError(spread(_value, (lik.core, point), keys), lik.filter.size)
    if result.sd <= _DOUBTFUL:
        return result
    problems = filter_quietly(lik, point, keys[int(np.argmin(result.values))]).problems
    for problem in problems:
        warnings.warn(problem, PfjaxWarning, stacklevel=2)
    return dataclasses.replace(result, problems=problems)


def particles_needed(particles: int, sd: float, wanted: float) -> float:
    """Return `particles * (sd / wanted)^2`, unrounded.

    That many particles bring the log-likelihood's s.d. from `sd` to `wanted`, since its variance
    is inversely proportional to their number.
    """
    return particles * (sd / wanted) ** 2


def _value(shared: tuple[ArrayLikelihood, dict], key: PRNGKeyArray) -> Float[Array, ""]:
    core, point = shared
    return core(point, key)
