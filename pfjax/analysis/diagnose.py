"""`diagnose`: how closely a model fits its data, and tests on its one-step forecast errors."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from pfjax.analysis.common import arguments
from pfjax.analysis.common.histories import SMOOTHED_DRAWS, smoothers
from pfjax.analysis.common.residuals import residual_tests
from pfjax.analysis.common.series import Series, track
from pfjax.errors import require_count
from pfjax.filters.base import Filter, MeanAndSd, Randomness
from pfjax.inference.likelihood import Likelihood, require_likelihood
from pfjax.results import Result
from pfjax.runtime.keys import Key
from pfjax.statespace.space import StateSpace


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Result):
    """The result of `diagnose`.

    Attributes:
        residuals: The one-step forecast errors over their s.d., as dates by observable. They are
            NaN for missing data, in the presample, and while the forecast is diffuse.
        tests: For each observable, the residuals' moments and three statistics with their p-values:
            `jarque_bera` (`p_normal`), `ljung_box` (`p_uncorrelated`) and `variance_ratio`
            (`p_homoskedastic`). They are NaN with fewer than 8 residuals.
        fitted: The observables' smoothed means, without measurement errors, by date.
        fit: For each observable, the `correlation` of `fitted` with the data, the ratio `sd_ratio`
            of their s.d., and the root mean squared error `rmse`.
        data: The likelihood's data.
    """

    residuals: pd.DataFrame
    tests: pd.DataFrame
    fitted: pd.DataFrame
    fit: pd.DataFrame
    data: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Tabulate `fit` and `tests` side by side, with a row for each observable."""
        return self.fit.join(self.tests)

    def __repr__(self) -> str:
        fit = self.fit.to_string(float_format="{:.4g}".format)
        tests = self.tests.to_string(float_format="{:.3g}".format)
        return f"Fit of the smoothed observables:\n{fit}\n\nStandardised residuals:\n{tests}"


def diagnose(
    lik: Likelihood,
    params: Any = None,
    *,
    lags: int | None = None,
    draws: int = SMOOTHED_DRAWS,
    key: Key | None = None,
) -> Diagnostics:
    """Measure a model's fit to its data, and test its standardised one-step forecast errors.

    The residuals are `(y[t] - E[y[t] | y[1..t-1]]) / s.d.` They are tested for normality, serial
    correlation and a change of variance, as in Durbin and Koopman (2012, section 2.12). The
    p-values are asymptotic and ignore estimation. Only a linear Gaussian model implies normal
    residuals, so for any other a low `p_normal` is no evidence against it.

    Args:
        lik: The model with its data and its filter.
        params: A dict of parameter values, or a result of `maximize`. Names left out keep the
            model's values.
        lags: The number of lags in the Ljung-Box test. By default it is a fifth of the number of
            residuals, and at most 10.
        draws: The number of smoothed histories behind the fit, unless the filter is `Kalman`.
        key: A JAX key or a whole number. It is needed unless the filter is `Kalman`.
    Returns:
        A `Diagnostics`, with the summaries in `.fit` and `.tests`.
    Example:
        >>> ar1 = pj.LinearModel(
        ...     lambda p: {"transition": [[p["rho"]]], "state_cov": [[1.0]], "design": [[1.0]]},
        ...     {"rho": 0.5}, observables=["y"], disturbances=["e"],
        ... )
        >>> lik = pj.Likelihood(ar1, pd.DataFrame({"y": [1.0, 2.0, 4.0]}))
        >>> pj.diagnose(lik).residuals["y"].round(3).tolist()
        [0.866, 1.5, 3.0]
    """
    require_likelihood(lik, "diagnose")
    require_count("draws", draws)
    if lags is not None:
        require_count("lags", lags)
    model, data = lik.model, lik.data
    series = Series.of(model).only(model.observables)
    arguments.require_room(dates=len(data), series=len(Series.of(model).names), draws=draws)
    point = arguments.one_point(model, params, "diagnose")
    (smoother,) = smoothers(lik, point, key, draws=draws, points=2)
    signal = np.asarray(track(smoother.space, series, smoother.paths_for_means()))
    fitted = series.table(np.mean(signal + smoother.shift(series), axis=-1), data.index)

    ahead = _one_step(lik.filter, smoother.space, smoother.y, lik.randomness(key))
    # A diffuse forecast has no standardised error.
    sd = np.where(np.isfinite(ahead.sd) & (np.asarray(ahead.sd) > 0), ahead.sd, np.nan)
    scores = (np.asarray(smoother.y) - np.asarray(ahead.mean)) / sd
    scores[: lik.core.presample] = np.nan
    residuals = series.table(scores, data.index)
    fit = {name: _fit(data[name].to_numpy(), fitted[name].to_numpy()) for name in data}
    tests = residual_tests(residuals, lags)
    return Diagnostics(residuals, tests, fitted, pd.DataFrame.from_dict(fit, orient="index"), data)


@eqx.filter_jit
def _one_step(filter: Filter, space: StateSpace, y: Array, randomness: Randomness) -> MeanAndSd:
    return filter.run(space, y, randomness).forecast


def _fit(data: Float[np.ndarray, " T"], fitted: Float[np.ndarray, " T"]) -> dict[str, float]:
    seen = ~np.isnan(data)
    if seen.sum() < 2:
        return dict.fromkeys(["correlation", "sd_ratio", "rmse"], np.nan)
    data, fitted = data[seen], fitted[seen]
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "correlation": np.corrcoef(data, fitted)[0, 1],
            "sd_ratio": fitted.std() / data.std(),
            "rmse": np.sqrt(np.mean((data - fitted) ** 2)),
        }
