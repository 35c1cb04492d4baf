"""`check_weights`: whether an importance sampler's weights can be trusted."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import optimize, special

from pfjax.analysis.common import arguments
from pfjax.errors import ModelError, PfjaxError, require_count, warn
from pfjax.inference.likelihood import Likelihood, require_likelihood
from pfjax.results import Result
from pfjax.runtime.keys import Key, required_key

_LEVEL = 0.05
# Below this share of effective draws, an estimate from a few hundred draws depends on very few.
_LOW_SHARE = 0.05


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WeightCheck(Result):
    """The result of `check_weights`.

    Attributes:
        draws: The number of weights.
        ess: Their effective sample size, `(sum w)^2 / sum w^2`.
        tail_index: The estimated order below which the weights' moments exist. A finite variance
            needs more than 2.
        statistic: The likelihood-ratio statistic of the hypothesis that the variance is finite.
        p_value: Its p-value. A small one rejects a finite variance.
        log_likelihood: The log of the mean weight, which estimates the log-likelihood.
        problems: A sentence for each way in which the weights fail.
    """

    draws: int
    ess: float
    tail_index: float
    statistic: float
    p_value: float
    log_likelihood: float
    problems: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the figures in one column."""
        names = "draws", "ess", "tail_index", "statistic", "p_value", "log_likelihood"
        return pd.DataFrame({"value": {name: getattr(self, name) for name in names}})

    def __repr__(self) -> str:
        figures = (
            f"Importance weights: effective sample size {self.ess:,.0f} of {self.draws:,}, tail "
            f"index {self.tail_index:.2f}, test of a finite variance p = {self.p_value:.2g}."
        )
        return "\n".join([figures, *self.problems])


def check_weights(
    lik: Likelihood, params: Any = None, *, key: Key | None = None, draws: int = 100_000
) -> WeightCheck:
    """Test whether the importance weights of `NAIS` have a finite variance.

    If they do not, the likelihood's estimate obeys no central limit theorem, and a rare key can
    give far too high a value. The test is that of Koopman, Shephard and Creal (2009), on the
    largest 1% of the weights. There is a warning if it rejects at the 5% level, or if the effective
    sample size is under 5% of the draws.

    Args:
        lik: A likelihood whose filter is `NAIS`, or another that has `log_weights`.
        params: A dict of parameter values, or a result of `maximize`. Names left out keep the
            model's values.
        key: A JAX key or a whole number. It is required.
        draws: The number of independent weights, which is at least 2,000.
    Returns:
        A `WeightCheck`, whose `.problems` is empty if the weights pass.
    """
    require_likelihood(lik, "check_weights")
    if not lik.filter.has_log_weights:
        raise PfjaxError(
            f"check_weights is for NAIS, not {type(lik.filter).__name__}. Use "
            "lik.with_filter(NAIS()), or monte_carlo_error(lik) for any filter."
        )
    require_count("draws", draws, least=2000)
    arguments.require_room(draws=draws)
    key = required_key(key, "The weights are drawn at random")
    space, y = lik.problem(arguments.one_point(lik.model, params, "check_weights"))
    log_weights = np.asarray(eqx.filter_jit(lik.filter.log_weights)(space, y, key, int(draws)))
    if not np.isfinite(log_weights).any():
        raise ModelError("No draw of the volatilities gives the data a density at this point.")
    check = describe_weights(np.where(np.isnan(log_weights), -np.inf, log_weights))
    if check.problems:
        warn(" ".join(check.problems))
    return check


def describe_weights(log_weights: Float[np.ndarray, " n"]) -> WeightCheck:
    """Compute the effective sample size, the tail index and the test from the weights' logs."""
    count = len(log_weights)
    ordered = np.sort(log_weights)[::-1]
    weights = np.exp(ordered - ordered[0])
    ess = weights.sum() ** 2 / (weights @ weights)
    tail = ordered[: count // 100 + 1]
    # Weights that are equal up to rounding have no tail.
    flat = not tail[0] - tail[-1] > 1e-9
    index = np.inf if flat else tail_index(tail)
    statistic = 0.0 if flat else variance_test(weights[: len(tail) - 1] - weights[len(tail) - 1])
    # Under the null the statistic is zero half the time, and otherwise chi-squared.
    p_value = special.chdtrc(1, statistic) / 2 if statistic > 0 else 1.0
    problems = []
    if p_value < _LEVEL:
        problems.append(
            f"The weights' variance seems infinite (tail index {index:.2f}, p = {p_value:.2g}), so "
            "a rare key may give too high a value. Compare several keys, or use RaoBlackwellised."
        )
    if ess < _LOW_SHARE * count:
        problems.append(
            f"Only {ess / count:.2%} of the draws are effective. Use more, or RaoBlackwellised."
        )
    log_likelihood = ordered[0] + np.log(weights.mean())
    figures = map(float, (ess, index, statistic, p_value, log_likelihood))
    return WeightCheck(count, *figures, tuple(problems))  # type: ignore[call-arg,arg-type]


def tail_index(largest: Float[np.ndarray, " n+1"]) -> float:
    """Estimate the tail index by the moment estimator of Dekkers, Einmahl and de Haan (1989).

    With `M1` and `M2` the mean and the mean square of the logs' excesses over the smallest, the
    shape is `M1 + 1 - 1 / (2 (1 - M1^2 / M2))`. The index is its inverse, or infinite if the shape
    is not positive.

    Args:
        largest: The logs of the largest weights, in falling order.
    """
    excess = largest[:-1] - largest[-1]
    first, second = excess.mean(), np.mean(excess**2)
    shape = first + 1 - 1 / (2 * (1 - first**2 / second))
    return 1 / shape if shape > 0 else np.inf


def variance_test(excesses: Float[np.ndarray, " n"]) -> float:
    """Compute the likelihood-ratio statistic of a finite variance against an infinite one.

    It fits a generalised Pareto distribution to the weights' excesses over a threshold. The
    variance is finite for a shape below 1/2, so the test is of the shape 1/2 against a larger one
    (Koopman, Shephard and Creal, 2009).
    """
    scaled = excesses / max(np.median(excesses), 1e-300)

    def best(shape_at: Any) -> float:
        # With `rate = shape / scale`, the best shape is the mean of `log(1 + rate * x)`.
        def loss(log_rate: float) -> float:
            mean = np.mean(np.logaddexp(0, log_rate + np.log(scaled + 1e-300)))
            shape = shape_at(mean)
            return np.log(shape) - log_rate + (1 + 1 / shape) * mean

        return -optimize.minimize_scalar(loss, bounds=(-20, 60), method="bounded").fun

    gain = 2 * len(scaled) * (best(lambda mean: max(mean, 0.5)) - best(lambda _: 0.5))
    return gain if gain > 1e-6 else 0.0
