"""How well a model fits: its smoothed observables, and tests on its one-step forecast errors."""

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
    # Dates by observable: the one-step forecast error over its s.d.
    residuals: pd.DataFrame
    # By observable: Jarque-Bera, Ljung-Box and variance-ratio statistics, with their p-values.
    tests: pd.DataFrame
    # Dates by observable: the smoothed mean without measurement error.
    fitted: pd.DataFrame
    # By observable: the correlation of `fitted` with the data, the ratio of their s.d., the RMSE.
    fit: pd.DataFrame
    data: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        return self.fit.join(self.tests)

    def __repr__(self) -> str:
        return (
            f"Fit of the smoothed observables:\n{self.fit.to_string(float_format='{:.4g}'.format)}"
            f"\n\nStandardised residuals:\n{self.tests.to_string(float_format='{:.3g}'.format)}"
        )


def diagnose(
    lik: Likelihood,
    params: Any = None,
    *,
    lags: int | None = None,
    draws: int = SMOOTHED_DRAWS,
    key: Key | None = None,
) -> Diagnostics:
    """Compare the model with its data, at one point.

    Args:
        lags: Those of the Ljung-Box test. By default a fifth of the residuals, and at most 10.
        draws: The number of smoothed histories, unless the filter is `Kalman`.
    """
    require_likelihood(lik, "diagnose")
    require_count("draws", draws)
    if lags is not None:
        require_count("lags", lags)
    model, data = lik.model, lik.data
    series = Series.of(model).only(model.observables)
    arguments.require_room(dates=len(data), series=len(Series.of(model).names), draws=draws)
    (smoother,) = smoothers(
        lik, arguments.one_point(model, params, "diagnose"), key, draws=draws, points=2
    )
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
