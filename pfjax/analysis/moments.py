"""A model's stationary moments, autocorrelations and variance decompositions.

The moments of a linear Gaussian model, in closed form or from its spectrum.

The moments of any model, from many independent runs that start in its stationary law.
"""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy import linalg

from pfjax.analysis.common import arguments, domain, spaces
from pfjax.analysis.common.labels import counted
from pfjax.analysis.common.linearised import UNIT_ROOT, LinearisedAtRest, linearise, settling_time
from pfjax.analysis.common.series import Series, track
from pfjax.errors import ModelError, PfjaxError, PfjaxWarning, require_count
from pfjax.linalg.sylvester import lyapunov
from pfjax.results import Result
from pfjax.runtime.keys import Key, required_key
from pfjax.statespace.model import Model
from pfjax.statespace.paths import draw_paths
from pfjax.statespace.space import StateSpace

# A root of the shocks' covariance. Its columns are the orthogonal shocks.
_Root = Float[np.ndarray, "m m"]

# The sizes of the grids of frequencies, tried in turn until the variances agree to the tolerance.
_FREQUENCIES = [256 * 2**doubling for doubling in range(8)]
_SPECTRAL_TOLERANCE = 1e-8
# The frequencies that are solved for at once, which bounds the memory.
_BLOCK = 128
# An s.d. below this share of the series' level, or of the largest s.d., is rounding error.
_CONSTANT = 1e-12
# Forecast errors are simulated in this many times as many runs as the stationary moments.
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
        spaces.law_of_motion(model, arguments.one_point(model, params, "moments"))
    )
    _require_constant_laws(space, model)
    series = Series.of(model, measured=False)
    if max(lags, *ahead, 0) > _FURTHEST:
        raise PfjaxError(f"Lags and horizons are limited to {_FURTHEST:,} periods.")
    system = linearise(space, series)
    if spaces.is_linear_gaussian(space) and draws is None:
        found = exact_moments(system, np.asarray(space.shocks.root), lags, hp, ahead)
    else:
        key = required_key(key, "These moments are simulated")
        require_count("periods", periods, least=lags + 1)
        burn_in = arguments.count("burn_in", burn_in, settling_time(space, system), least=0)
        runs = arguments.count("draws", draws, 500, least=2)
        design = Design(runs, periods, burn_in, lags, ahead, hp)
        found = simulated_moments(space, series, system, design, key)
    return _tables(found, series.names, model.shocks, ahead, hp)


def _require_constant_laws(space: StateSpace, model: Model) -> None:
    linear = space.as_linear()
    trends = () if linear is None else (linear.dynamics.trend, linear.report.trend)
    varies = space.dates_covered(errors=False) is not None
    if varies or any(trend is not None and np.any(trend) for trend in trends):
        raise ModelError(
            f"The equations of {model.description.name} vary over time, so it has no stationary "
            "moments. Use simulate or predictive."
        )


class Covariances(NamedTuple):
    """Second moments. A shock's part is the variance with that shock alone."""

    cov: Float[np.ndarray, "v v"]
    lagged: Float[np.ndarray, "lags v"]
    by_shock: Float[np.ndarray, "m v"]
    # The series for which they exist. The others' entries mean nothing.
    finite: Bool[np.ndarray, " v"]


class Stationary(NamedTuple):
    mean: Float[np.ndarray, " v"]
    second: Covariances
    skewness: Float[np.ndarray, " v"]
    kurtosis: Float[np.ndarray, " v"]
    by_horizon: Float[np.ndarray, "H m+1 v"]
    # The Monte Carlo errors of the mean and of the s.d., if they are simulated.
    stderr: Float[np.ndarray, "2 v"] | None


def exact_moments(
    system: LinearisedAtRest, root: _Root, lags: int, hp: float | None, horizons: Sequence[int]
) -> Stationary:
    part, stationary = system.stationary_part()
    state = np.linalg.solve(np.eye(len(part.A)) - part.A, part.drift)
    mean, ones = np.where(stationary, part.level + part.C @ state, np.nan), np.ones(len(part.C))
    if hp is None:
        second = exact_covariances(part, root, lags)._replace(finite=stationary)
    else:
        second = cyclical_covariances(part if stationary.all() else system, root, lags, hp)
        if np.abs(np.linalg.eigvals(system.A)).max(initial=0.0) > 1 + 1e-4:
            second = second._replace(finite=second.finite & stationary)
    by_horizon = exact_forecast_variances(system, root, horizons)
    by_horizon = np.concatenate([by_horizon, by_horizon.sum(axis=1, keepdims=True)], axis=1)
    return Stationary(mean, second, 0 * ones, 3 * ones, by_horizon, None)


def exact_covariances(system: LinearisedAtRest, root: _Root, lags: int) -> Covariances:
    A, B, C, D = system.A, system.B @ root, system.C, system.D @ root
    state_covs = lyapunov(A, np.einsum("ij,kj->jik", B, B))
    by_shock = np.sum((C @ state_covs) * C, axis=-1) + D.T**2
    state_cov = state_covs.sum(axis=0)
    # Cov(s[t + lag - 1], x[t]).
    cross = A @ state_cov @ C.T + B @ D.T
    lagged = np.empty((lags, len(C)))
    for lag in range(lags):
        lagged[lag], cross = np.sum(C * cross.T, axis=1), A @ cross
    return Covariances(C @ state_cov @ C.T + D @ D.T, lagged, by_shock, np.ones(len(C), bool))


def cyclical_covariances(
    system: LinearisedAtRest, root: _Root, lags: int, smoothing: float
) -> Covariances:
    """Those of the Hodrick-Prescott cycle, on a grid of frequencies refined until they settle.

    The filter's gain is zero at frequency zero, so a series with a unit root has them too.
    """
    previous = np.full((len(system.C), len(system.C)), np.inf)
    for count in _FREQUENCIES:
        result = _integrate(system, root, lags, smoothing, max(count, 4 * lags))
        variances = np.diagonal(result.cov)
        change = np.abs(variances - np.diagonal(previous))
        settled = change <= _SPECTRAL_TOLERANCE * variances + 1e-24 * np.median(variances)
        if settled.all():
            break
        previous = result.cov
    return result._replace(finite=settled)


def exact_forecast_variances(
    system: LinearisedAtRest, root: _Root, horizons: Sequence[int]
) -> Float[np.ndarray, "H m v"]:
    """Each shock's part at each horizon, where 1 is the period of impact."""
    state, total = system.B @ root, (system.D @ root) ** 2
    totals = {}
    for horizon in range(1, max(horizons, default=0) + 1):
        if horizon in horizons:
            totals[horizon] = total.T
        total, state = total + (system.C @ state) ** 2, system.A @ state
    return np.reshape([totals[horizon] for horizon in horizons], (len(horizons), *total.T.shape))


def _integrate(
    system: LinearisedAtRest, root: _Root, lags: int, smoothing: float, count: int
) -> Covariances:
    size = len(system.C)
    cov, lagged, by_shock = np.zeros((size, size)), np.zeros((lags, size)), np.zeros((size, 1))
    grid = np.pi * (np.arange(count) + 0.5) / count
    for frequencies in np.array_split(grid, count // _BLOCK):
        shifted = np.exp(1j * frequencies)[:, None, None] * np.eye(len(system.A)) - system.A
        transfer = (system.D + system.C @ np.linalg.solve(shifted, system.B[None])) @ root
        penalty = 4 * smoothing * (1 - np.cos(frequencies)) ** 2
        cycle = transfer * (penalty / (1 + penalty))[:, None, None] / np.sqrt(count)
        power = np.abs(cycle) ** 2
        cov += np.tensordot(cycle, cycle.conj(), axes=([0, 2], [0, 2])).real
        lagged += np.cos(np.outer(np.arange(1, lags + 1), frequencies)) @ power.sum(axis=2)
        by_shock = by_shock + power.sum(axis=0)
    return Covariances(cov, lagged, by_shock.T, np.ones(size, bool))


class Design(NamedTuple):
    runs: int
    periods: int
    burn_in: int
    lags: int
    horizons: Sequence[int]
    # The Hodrick-Prescott filter's lambda.
    smoothing: float | None

    @property
    def margin(self) -> int:
        """The periods dropped at each end, past which the filter's end effects are under 1e-4."""
        return 0 if self.smoothing is None else int(14 * self.smoothing**0.25) + 2


def simulated_moments(
    space: StateSpace, series: Series, system: LinearisedAtRest, design: Design, key: PRNGKeyArray
) -> Stationary:
    """Moments around the mean of all runs together, so that short runs bring no bias."""

    length, lags = design.periods + 2 * design.margin, design.lags
    longest = max(length, _RUNS_PER_HORIZON * max(design.horizons, default=0))
    arguments.require_room(periods=longest, series=len(series.names), draws=design.runs)
    key, horizon_key = jax.random.split(key)

    def run(law: StateSpace) -> tuple[np.ndarray, np.ndarray]:
        levels = _surviving(law, series, key, design.runs, length, design.burn_in)
        values = levels if design.smoothing is None else _cycle(levels, design.smoothing)
        values = values[design.margin : length - design.margin]
        return levels.mean(axis=0), values - values.mean(axis=(0, 2), keepdims=True)

    alone = [np.mean(run(law)[1] ** 2, axis=(0, 2)) for law in _each_alone(space)]
    means, gaps = run(space)
    periods, size, runs = gaps.shape
    cov = np.tensordot(gaps, gaps, axes=([0, 2], [0, 2])) / (periods * runs)
    by_shock = np.reshape(alone, (-1, size))
    lagged = [np.mean(gaps[lag:] * gaps[:-lag], axis=(0, 2)) for lag in range(1, lags + 1)]
    # A nonlinear model may be stationary although its steady state is unstable. So its moments are
    # taken not to exist only if it has a unit root.
    unit_root = np.any(np.abs(np.abs(np.linalg.eigvals(system.A)) - 1) < 1 - UNIT_ROOT)
    judged = unit_root or space.as_linear() is not None
    stationary = system.stationary_part()[1] if judged else np.ones(size, bool)
    finite = stationary | (design.smoothing is not None)
    sd = np.sqrt(np.where(np.diagonal(cov) > 0, np.diagonal(cov), 1.0))
    scores = gaps / sd[:, None]
    squares = scores * scores
    spreads = np.array([means.std(axis=1), sd * squares.mean(axis=0).std(axis=1) / 2])
    return Stationary(
        np.where(stationary, means.mean(axis=1), np.nan),
        Covariances(cov, np.reshape(lagged, (lags, size)), by_shock, finite),
        np.mean(squares * scores, axis=(0, 2)),
        np.mean(squares * squares, axis=(0, 2)),
        simulated_forecast_variances(space, series, design, horizon_key),
        spreads / np.sqrt(runs - 1),
    )


def simulated_forecast_variances(
    space: StateSpace, series: Series, design: Design, key: PRNGKeyArray
) -> Float[np.ndarray, "H m+1 v"]:
    """Variances after a start at rest, with each shock alone and then with all."""
    horizons, runs = design.horizons, _RUNS_PER_HORIZON * design.runs
    laws, rows = [*_each_alone(space), space], np.array(horizons, int) - 1
    if not horizons:
        return np.zeros((0, len(laws), len(series.names)))
    parts = [_surviving(law, series, key, runs, max(horizons), 0)[rows] for law in laws]
    return np.stack([part.var(axis=-1) for part in parts], axis=1)


def _each_alone(space: StateSpace) -> list[StateSpace]:
    """The same decision rules with one orthogonal shock drawn, along with its volatility."""
    law, alone = jax.device_get(space.shocks), []
    for shock, mask in enumerate(np.eye(law.size)):
        own = np.array(law.volatility.positions, int) == shock
        parts = jax.device_put((law.root * mask, law.volatility.sd * own))
        alone.append(eqx.tree_at(lambda s: (s.shocks.root, s.shocks.volatility.sd), space, parts))
    return alone


def _surviving(
    space: StateSpace, series: Series, key: PRNGKeyArray, runs: int, periods: int, burn_in: int
) -> Float[np.ndarray, "T v N"]:
    values = np.asarray(_simulate(space, series, key, runs, periods, np.asarray(burn_in)))
    domain.warn_of_mesh(domain.outside_mesh(space, series.names, values))
    kept = spaces.survivors(values)
    return values if kept.all() else values[..., kept]


@eqx.filter_jit
def _simulate(
    space: StateSpace, series: Series, key: PRNGKeyArray, runs: int, periods: int, burn_in: Any
) -> Float[Array, "T v N"]:
    start_key, path_key = jax.random.split(key)
    start = spaces.burnt_in(space, start_key, runs, burn_in)
    return track(space, series, draw_paths(space, path_key, *start, periods))


def _cycle(values: Float[np.ndarray, "T v N"], smoothing: float) -> Float[np.ndarray, "T v N"]:
    """The series less the trend that solves `(I + lambda K'K) trend = series`."""
    ones = np.ones(len(values) - 2)
    stencils = [0, 0, 1], [0, -2, -2], [1, 4, 1]
    bands = smoothing * np.array([np.convolve(ones, stencil) for stencil in stencils])
    bands[-1] += 1
    gaps = (values - values[0]).reshape(len(values), -1)
    return (gaps - linalg.solveh_banded(bands, gaps, check_finite=False)).reshape(values.shape)


def _tables(
    found: Stationary,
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

    parts = found.by_horizon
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
