"""Classical tests between two estimated models: nested by likelihood ratio, others by Vuong's."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special, stats

from pfjax.errors import DataError, ModelError, PfjaxError, require_count
from pfjax.inference.comparison.evidence import scored
from pfjax.inference.likelihood import ArrayLikelihood, Likelihood
from pfjax.results import Result
from pfjax.runtime.devices import spread
from pfjax.runtime.keys import Key, key_or_zero


@dataclasses.dataclass(frozen=True, repr=False)
class Hypothesis(Result):
    """A test's result. `stderr` is the statistic's Monte Carlo error, from a filter's noise."""

    name: str
    statistic: float
    stderr: float
    p_value: float
    # The difference in the numbers of free parameters, where it is used.
    df: int | None
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        names = ("statistic", "stderr", "df", "p_value")
        return pd.DataFrame({name: getattr(self, name) for name in names}, index=[self.name])

    def __repr__(self) -> str:
        noise = f" (Monte Carlo error {self.stderr:.2g})" if self.stderr else ""
        head = f"{self.name}: statistic {self.statistic:.4g}{noise}, p-value {self.p_value:.3g}"
        return "\n".join([head, *self.notes])


def likelihood_ratio(
    restricted: Likelihood,
    restricted_fit: Any,
    general: Likelihood,
    general_fit: Any,
    *,
    df: int | None = None,
    key: Key | None = None,
    runs: int = 16,
) -> Hypothesis:
    """Test a model against one that nests it. Each fit is a result of `maximize`, or a dict.

    Args:
        df: The number of restrictions; by default the difference in the fits' free parameters.
        runs: How often a random filter is run. The noise is fresh, since the value that an
            optimiser found under one key is too high.
    """
    df = _extra_parameters(general_fit, restricted_fit) if df is None else df
    require_count("df, the number of restrictions,", df)
    gaps, error = _differences(general, general_fit, restricted, restricted_fit, key, runs)
    statistic = 2 * gaps.sum()
    if statistic < -(6 * error + 1e-3):
        raise ModelError(
            f"The restricted model's log-likelihood is higher, by {-gaps.sum():.4g}. Pass it "
            "first, or maximise the general model again from the restricted estimate."
        )
    note = (
        f"Against chi-squared with {df} degrees of freedom. That law does not hold if a "
        "restriction is on a bound, or leaves another parameter unidentified."
    )
    p_value = float(stats.chi2.sf(statistic, df))
    return Hypothesis("Likelihood ratio", float(statistic), 2 * error, p_value, df, (note,))


def vuong(
    first: Likelihood,
    first_fit: Any,
    second: Likelihood,
    second_fit: Any,
    *,
    penalty: str | None = None,
    lags: int | None = None,
    key: Key | None = None,
    runs: int = 16,
) -> Hypothesis:
    """Test whether two models that are not nested are equally close to the truth (Vuong 1989).

    A positive statistic favours the first. The p-value is two-sided.

    Args:
        penalty: "aic" or "bic", to charge for the difference in free parameters.
        lags: Of the Newey-West variance; by default `4 (T / 100) ** (2 / 9)`.
    """
    if penalty not in (None, "aic", "bic"):
        raise PfjaxError(f"penalty must be None, 'aic' or 'bic', not {penalty!r}.")
    df = _extra_parameters(first_fit, second_fit) if penalty else None
    gaps, error = _differences(first, first_fit, second, second_fit, key, runs)
    lags = int(4 * (len(gaps) / 100) ** (2 / 9)) if lags is None else lags
    require_count("lags", lags, least=0)
    centred = gaps - gaps.mean()
    products = np.correlate(centred, centred, "full")
    weights = np.maximum(0, 1 - np.abs(np.arange(len(products)) - len(gaps) + 1) / (lags + 1))
    scale = np.sqrt(weights @ products)
    if not scale > max(1e-9, 1.5 * error):
        raise ModelError(
            "The models' terms differ by no more than their noise, so Vuong's test does not apply. "
            "If one nests the other, use likelihood_ratio; else take more particles or runs."
        )
    charge = (df or 0) * (np.log(len(gaps)) / 2 if penalty == "bic" else 1.0)
    statistic = float((gaps.sum() - charge) / scale)
    note = f"The {'first' if statistic > 0 else 'second'} model fits better. Lags: {lags}."
    p_value = float(2 * stats.norm.sf(abs(statistic)))
    return Hypothesis("Vuong", statistic, float(error / scale), p_value, df, (note,))


def _extra_parameters(larger: Any, smaller: Any) -> int:
    if not (hasattr(larger, "free") and hasattr(smaller, "free")):
        raise PfjaxError(
            "The numbers of free parameters are unknown. Pass the results of maximize, or df= to "
            "likelihood_ratio."
        )
    return len(larger.free) - len(smaller.free)


def _differences(
    first: Likelihood, first_fit: Any, second: Likelihood, second_fit: Any, key: Any, runs: int
) -> tuple[Float[np.ndarray, " T"], float]:
    """The first model's terms less the second's, by date, and the error of their sum."""
    require_count("runs", runs, least=2)
    for lik in (first, second):
        if not isinstance(lik, Likelihood):
            raise PfjaxError(f"Pass each Likelihood and then its fit; got {type(lik).__name__}.")
    if len({scored(x.data, x.core.presample, x.core.prefilter) for x in (first, second)}) > 1:
        raise DataError("The two likelihoods differ in their data, presample or prefilter.")
    keys = jax.random.split(key_or_zero(key), (2, runs))
    terms, error = _terms(first, first_fit, keys[0])
    other, other_error = _terms(second, second_fit, keys[1])
    seen = first.data.notna().any(axis=1).to_numpy()[first.core.presample :]
    return (terms - other)[seen], float(np.hypot(error, other_error))


def _terms(lik: Likelihood, fit: Any, keys: PRNGKeyArray) -> tuple[np.ndarray, float]:
    """The log-likelihood's terms, and the error of their sum. The runs are pooled in levels."""
    params = getattr(fit, "params", fit)
    keys = keys if lik.filter.random else keys[:1]
    lik.problem(params)
    terms = spread(_one_run, (lik.core, lik.model.complete(params)), keys)
    totals = np.cumsum(np.where(np.isfinite(terms), terms, -np.inf), axis=1)
    if not np.isfinite(totals[:, -1]).any():
        lik.require_finite(params, keys[0])
    pooled = np.diff(special.logsumexp(totals, axis=0), prepend=np.log(len(keys)))
    shares = special.softmax(totals[:, -1])
    variance = max(shares @ shares - 1 / len(keys), 0.0) * len(keys) / max(len(keys) - 1, 1)
    return pooled[lik.core.presample :], float(np.sqrt(variance))


def _one_run(
    shared: tuple[ArrayLikelihood, dict[str, Array]], key: PRNGKeyArray
) -> Float[Array, " T"]:
    core, point = shared
    space, y = core.problem(point)
    return core.filter.run(space, y, key if core.filter.random else None).terms
