"""A model's stationary moments, autocorrelations and variance decompositions."""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

from pfjax.analysis import exact_moments, simulated_moments
from pfjax.analysis.common import arguments, spaces
from pfjax.analysis.common.histories import one_point
from pfjax.analysis.common.labels import counted
from pfjax.analysis.common.linearised import UNIT_ROOT, Linearised, linearise, settling_time
from pfjax.analysis.common.series import Series
from pfjax.analysis.exact_moments import Covariances, Stationary
from pfjax.analysis.simulated_moments import Design
from pfjax.errors import ModelError, PfjaxError, PfjaxWarning, require_count
from pfjax.results import Result
from pfjax.runtime.keys import Key, required_key
from pfjax.statespace.linear import LinearSpace, dates_covered
from pfjax.statespace.model import Model
from pfjax.statespace.space import StateSpace

# An s.d. below this share of the series' level, or of the largest s.d., is rounding error.
_CONSTANT = 1e-12
_RUNS_PER_HORIZON = 10
_FURTHEST = 10_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Moments(Result):
    """By series. What does not exist, as for a unit root or a constant, is NaN."""

    mean: pd.Series
    sd: pd.Series
    skewness: pd.Series
    # It is 3 for a Gaussian series.
    kurtosis: pd.Series
    covariance: pd.DataFrame
    correlation: pd.DataFrame
    # Series by lag.
    autocorrelation: pd.DataFrame
    # Series by shock. A row adds up to one, with an `interaction` column if it is simulated.
    variance_shares: pd.DataFrame
    # The same for the forecast errors, by horizon and series. They are never filtered.
    horizon_shares: pd.DataFrame
    # The Monte Carlo errors of `mean` and `sd`. None if the moments are exact.
    stderr: pd.DataFrame | None
    hp: float | None

    def to_frame(self) -> pd.DataFrame:
        names = ["mean", "sd"] + ["skewness", "kurtosis"] * (self.stderr is not None)
        tables = [
            pd.DataFrame({name: getattr(self, name) for name in names}),
            self.autocorrelation.iloc[:, :1].add_prefix("autocorrelation "),
            self.variance_shares.add_prefix("share of "),
        ]
        return pd.concat(tables, axis=1)

    def _title(self) -> str:
        method = "exact" if self.stderr is None else "simulated"
        cycle = "" if self.hp is None else f", HP-filtered with lambda {self.hp:g} but for the mean"
        return f"Moments, {method}{cycle}"

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format="{:.4g}".format)
        return f"{self._title()}:\n{table}"


def moments(
    model: Model,
    params: Any = None,
    *,
    lags: int = 5,
    hp: float | None = None,
    horizons: int | Iterable[int] = (1, 4, 8, 20, 40),
    draws: int | None = None,
    periods: int = 400,
    burn_in: int | None = None,
    key: Key | None = None,
) -> Moments:
    """The stationary moments of all series, without measurement errors.

    They are exact for a linear Gaussian model, unless `draws` is given, and else simulated.

    Args:
        lags: The number of autocorrelations.
        hp: The lambda of a Hodrick-Prescott filter, such as 1600, to describe the cycles instead.
        horizons: Those of the forecast-error decomposition, where 1 is the period of impact.
        draws: The number of simulated runs, by default 500.
        periods: The length of each run.
        burn_in: The periods run before each. By default it follows from the slowest root.
    """
    model = arguments.as_model(model)
    require_count("lags", lags, least=0)
    ahead = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    for horizon in ahead:
        require_count("A horizon", horizon)
    if hp is not None and not 0 < (hp := arguments.number("hp", hp)) <= 1e10:
        raise PfjaxError(f"hp must be positive and at most 1e10, such as 1600, not {hp:g}.")
    space = spaces.without_known_scales(
        spaces.law_of_motion(model, one_point(model, params, "moments"))
    )
    _require_constant_laws(space, model)
    series = Series.of(model, measured=False)
    if max(lags, *ahead, 0) > _FURTHEST:
        raise PfjaxError(f"Lags and horizons are limited to {_FURTHEST:,} periods.")
    system = linearise(space, series)
    if spaces.is_linear_gaussian(space) and draws is None:
        found, parts = _exact(space, system, lags, hp, ahead)
    else:
        key = required_key(key, "These moments are simulated")
        require_count("periods", periods, least=lags + 1)
        burn_in = arguments.count("burn_in", burn_in, settling_time(space, system), least=0)
        design = Design(arguments.count("draws", draws, 500, least=2), periods, burn_in, hp)
        found, parts = _simulated(space, series, system, design, lags, ahead, key)
    return _tables(found, parts, series.names, model.shocks, ahead, hp)


def _require_constant_laws(space: StateSpace, model: Model) -> None:
    trends = (space.dynamics.trend, space.report.trend) if isinstance(space, LinearSpace) else ()
    varies = dates_covered(space, errors=False) is not None
    if varies or any(trend is not None and np.any(trend) for trend in trends):
        raise ModelError(
            f"The equations of {model.description.name} vary over time, so it has no stationary "
            "moments. Use simulate or predictive."
        )


def _exact(
    space: StateSpace, system: Linearised, lags: int, hp: float | None, horizons: Sequence[int]
) -> tuple[Stationary, Float[np.ndarray, "H m+1 v"]]:
    root, ones = np.asarray(space.shocks.root), np.ones(len(system.C))
    if hp is None:
        second = exact_moments.covariances(system, root, lags)
    else:
        second = exact_moments.cyclical_covariances(system, root, lags, hp)
    parts = exact_moments.forecast_error_variances(system, root, horizons)
    parts = np.concatenate([parts, parts.sum(axis=1, keepdims=True)], axis=1)
    return Stationary(exact_moments.mean(system), second, 0 * ones, 3 * ones, None), parts


def _simulated(
    space: StateSpace,
    series: Series,
    system: Linearised,
    design: Design,
    lags: int,
    horizons: Sequence[int],
    key: PRNGKeyArray,
) -> tuple[Stationary, Float[np.ndarray, "H m+1 v"]]:
    runs = _RUNS_PER_HORIZON * design.runs
    length = max(design.periods + 2 * design.margin, _RUNS_PER_HORIZON * max(horizons, default=0))
    arguments.require_room(periods=length, series=len(series.names), draws=design.runs)
    first_key, second_key = jax.random.split(key)
    found = simulated_moments.stationary_moments(space, series, design, lags, first_key)
    parts = simulated_moments.forecast_error_variances(space, series, horizons, runs, second_key)
    # A nonlinear model may be stationary around an unstable rest, so only a unit root tells.
    unit_root = np.any(np.abs(np.abs(np.linalg.eigvals(system.A)) - 1) < 1 - UNIT_ROOT)
    if unit_root or isinstance(space, LinearSpace):
        stationary = system.stationary_part()[1]
        second = found.second._replace(finite=stationary | (design.smoothing is not None))
        found = found._replace(mean=np.where(stationary, found.mean, np.nan), second=second)
    return found, parts


def _tables(
    found: Stationary,
    parts: Float[np.ndarray, "H m+1 v"],
    names: Sequence[str],
    shocks: Sequence[str],
    horizons: Sequence[int],
    hp: float | None,
) -> Moments:
    index, second, simulated = pd.Index(names), found.second, found.stderr is not None
    _report_missing(second, index)
    variance = np.where(second.finite, np.diagonal(second.cov), np.nan)
    divisor = _divisor(variance, found.mean)
    moving, sd = divisor / divisor, np.sqrt(np.where(np.isnan(divisor), 0 * variance, variance))

    def shares(by_shock: np.ndarray, total: np.ndarray, rows: pd.Index) -> pd.DataFrame:
        values = np.moveaxis(by_shock / total[..., None, :], -1, -2).reshape(len(rows), len(shocks))
        table = pd.DataFrame(values, index=rows, columns=list(shocks))
        if simulated:
            table.insert(len(shocks), "interaction", 1 - values.sum(axis=1), allow_duplicates=True)
        return table

    by_horizon = pd.MultiIndex.from_product([horizons, names], names=["horizon", "series"])
    lags = counted(len(second.lagged), "lag")
    correlation = second.cov / np.sqrt(np.outer(divisor, divisor))
    errors = None if found.stderr is None else found.stderr.T + 0 * np.c_[found.mean, sd]
    return Moments(
        mean=pd.Series(found.mean, index, name="mean"),
        sd=pd.Series(sd, index, name="sd"),
        skewness=pd.Series(found.skewness * moving, index, name="skewness"),
        kurtosis=pd.Series(found.kurtosis * moving, index, name="kurtosis"),
        covariance=pd.DataFrame(np.nan_to_num(correlation) * np.outer(sd, sd), index, index),
        correlation=pd.DataFrame(correlation, index, index),
        autocorrelation=pd.DataFrame((second.lagged / divisor).T, index, lags),
        variance_shares=shares(second.by_shock, divisor, index),
        horizon_shares=shares(parts[:, :-1], _divisor(parts[:, -1], found.mean), by_horizon),
        stderr=None if errors is None else pd.DataFrame(errors, index, ["mean", "sd"]),
        hp=hp,
    )


def _divisor(variance: Float[np.ndarray, "*H v"], level: Float[np.ndarray, " v"]) -> np.ndarray:
    """The variances, with NaN for those that are zero but for rounding."""
    largest = np.nanmax(variance, axis=-1, keepdims=True, initial=0.0)
    return np.where(variance > _CONSTANT**2 * np.fmax(largest, level**2), variance, np.nan)


def _report_missing(second: Covariances, names: pd.Index) -> None:
    if not second.finite.all():
        warnings.warn(
            f"A root on or outside the unit circle drives {', '.join(names[~second.finite])}, "
            "whose moments do not exist and are NaN. Look at growth rates, or pass hp=1600.",
            PfjaxWarning,
            stacklevel=4,
        )
