"""Density forecasts from the end of the sample, free or conditional on a path."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from pfjax.analysis.common import arguments, domain, spaces
from pfjax.analysis.common.bands import Bands
from pfjax.analysis.common.histories import (
    SMOOTHED_DRAWS,
    Smoother,
    smoothers,
    state_after,
)
from pfjax.analysis.common.labels import following
from pfjax.analysis.common.series import Series
from pfjax.analysis.forecasting.conditions import Conditions, draw_future, read_conditions
from pfjax.analysis.forecasting.gaussian import GaussianForecast, gaussian_forecast
from pfjax.errors import PfjaxWarning, require_count
from pfjax.inference.likelihood import Likelihood, require_likelihood
from pfjax.runtime.keys import Key

# A conditional forecast resamples the paths of each parameter point, from at least this many.
_FEWEST_CANDIDATES = 500
_PATHS_PER_HISTORY, _FEWEST_HISTORIES = 4, 24
_LOW_ESS_SHARE = 0.05


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(Bands):
    """Future dates by series. An observable is in the units of the likelihood's data."""

    # The shocks' means, which show what a conditional forecast takes.
    shocks: pd.DataFrame
    # The observables up to the first date forecast.
    data: pd.DataFrame
    # How many independent draws a weighted conditional forecast is worth.
    ess: float | None = None


# Paths of the series and the shocks, and the weights of the candidates that they were drawn from.
_Drawn = tuple[Float[np.ndarray, "H v+m N"], np.ndarray | None]


class _Task(NamedTuple):
    series: Series
    periods: int
    conditions: Conditions | None
    errors: bool


def forecast(
    lik: Likelihood,
    params: Any = None,
    *,
    periods: int = 8,
    given: pd.DataFrame | dict[str, Any] | None = None,
    using: str | Iterable[str] | None = None,
    errors: bool = True,
    draws: int | None = None,
    points: int = 200,
    key: Key | None = None,
) -> Forecast:
    """The law of every series after the last date, given all the data.

    It is exact under `Kalman` at one point, unless `draws` is given, and else simulated.

    Args:
        params: A point, or a posterior.
        given: Values that series will take, by date or from the first period on. NaN is free.
        using: The shocks that alone bring `given` about, while the others keep their law. By
            default it is news about all shocks and about the state.
        errors: Whether the observables include their measurement errors.
        draws: The number of simulated paths, by default 2,000.
        points: How many of a posterior's points to use.
    """
    require_likelihood(lik, "forecast")
    require_count("periods", periods)
    series = Series.of(lik.model)
    count = arguments.count("draws", draws, _PATHS_PER_HISTORY * SMOOTHED_DRAWS, least=2)
    arguments.require_room(periods=periods, series=len(series.names), draws=count)
    index, shocks = following(lik.data.index, periods), list(lik.model.shocks)
    task = _Task(series, periods, read_conditions(given, using, lik.model, series, index), errors)
    size, parts, weights = len(series.names), [], []
    outside: set[str] = set()
    for smoother in smoothers(lik, params, key, draws=count, points=points):
        spaces.require_dates(smoother.space, len(smoother.y) + periods)
        if lik.filter.exact and draws is None and not arguments.is_posterior(params):
            mean, sd = _exact(smoother, task)
            tables = series.table(mean[:, :size], index), series.table(sd[:, :size], index)
            return Forecast(*tables, None, pd.DataFrame(mean[:, size:], index, shocks), lik.data)
        values, weight = (_gaussian_draws if lik.filter.exact else _draws)(smoother, task)
        outside |= domain.outside_mesh(smoother.space, series.names, values)
        values[:, :size] += _shift(smoother, task)
        if errors:
            values[:, series.positions(lik.model.observables)] += _errors(smoother, task)
        parts.append(values)
        weights.append(weight)
    domain.warn_of_mesh(outside)
    values = np.concatenate(parts, axis=-1)
    values = values[..., spaces.survivors(values)]
    means = pd.DataFrame(values[:, size:].mean(axis=-1), index, shocks)
    ess = None if weights[0] is None else _effective_draws(weights, values.shape[-1])
    return Forecast.from_draws(
        values[:, :size], index, list(series.names), shocks=means, data=lik.data, ess=ess
    )


def _shift(smoother: Smoother, task: _Task) -> Float[np.ndarray, "H v 1"]:
    return smoother.shift(task.series, task.periods)[len(smoother.y) :]


def _in_model_units(smoother: Smoother, task: _Task) -> Conditions | None:
    if (cells := task.conditions) is None:
        return None
    return cells._replace(values=cells.values - _shift(smoother, task)[cells.dates, cells.rows, 0])


def _free_observables(smoother: Smoother, task: _Task) -> Float[np.ndarray, "H p"]:
    """One where an observable gets a measurement error, which a cell that is given does not."""
    free = np.ones((task.periods, len(task.series.names)))
    if task.conditions is not None:
        free[task.conditions.dates, task.conditions.rows] = 0.0
    return free[:, task.series.positions(smoother.lik.model.observables)]


def _law(smoother: Smoother, task: _Task) -> GaussianForecast:
    linear = smoother.space.as_linear()
    assert linear is not None
    conditions = _in_model_units(smoother, task)
    return gaussian_forecast(linear, smoother.y, task.series, task.periods, conditions)


def _exact(smoother: Smoother, task: _Task) -> tuple[np.ndarray, np.ndarray]:
    law, first = _law(smoother, task), len(smoother.y)
    law.mean[:, : len(task.series.names)] += _shift(smoother, task)[..., 0]
    variance = np.sum(law.loadings**2, axis=-1)
    if task.errors:
        own = np.diagonal(np.asarray(smoother.space.error_cov), axis1=-2, axis2=-1)
        own = own if own.ndim == 1 else own[first : first + task.periods]
        observed = task.series.positions(smoother.lik.model.observables)
        variance[:, observed] += own * _free_observables(smoother, task)
    return law.mean, np.where(law.diffuse, np.inf, np.sqrt(variance))


def _gaussian_draws(smoother: Smoother, task: _Task) -> _Drawn:
    law = _law(smoother, task)
    if law.diffuse.any():
        names = np.array(task.series.names)[law.diffuse[:, : len(task.series.names)].any(axis=0)]
        warnings.warn(
            f"The data leave the level of {', '.join(names)} diffuse. Its bands leave that out.",
            PfjaxWarning,
            stacklevel=3,
        )
    normals = jax.random.normal(smoother.subkey(1), (law.loadings.shape[-1], smoother.draws))
    return law.mean[..., None] + law.loadings @ np.asarray(normals), None


def _draws(smoother: Smoother, task: _Task) -> _Drawn:
    """Equally likely paths and, if there are conditions, the weights of their candidates."""
    space, first, conditions = smoother.space, len(smoother.y), _in_model_units(smoother, task)
    count = draws = smoother.draws
    if conditions is not None:
        count = max(count, _FEWEST_CANDIDATES)
        sizes = {"cells": len(conditions.values), "periods": task.periods, "draws": count}
        arguments.require_room(**sizes, series=len(task.series.names) + space.shocks.size)
    # The past is costly to draw and the future cheap, so each last state starts several paths.
    pasts = min(count, max(_FEWEST_HISTORIES, -(-draws // _PATHS_PER_HISTORY)))
    state, volatility = jax.device_get(state_after(space, smoother.paths(pasts), first))
    start = state[:, np.arange(count) % pasts], volatility[:, np.arange(count) % pasts]
    dates = first + np.arange(task.periods)
    drawn = draw_future(space, task.series, start, smoother.subkey(1), dates, conditions)
    values, log_weights = map(np.array, drawn)
    if conditions is None:
        return values, None
    if not np.isfinite(log_weights).any():
        raise conditions.impossible()
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    # Systematic resampling, among the candidates that met the conditions.
    offset = float(jax.random.uniform(smoother.subkey(3)))
    kept = np.flatnonzero(weights)
    picks = np.searchsorted(np.cumsum(weights[kept])[:-1], (offset + np.arange(draws)) / draws)
    return values[..., kept[picks]], np.where(np.isfinite(log_weights), weights, np.nan)


def _errors(smoother: Smoother, task: _Task) -> Float[np.ndarray, "H p N"]:
    spaces.require_gaussian_errors(smoother.space, "Unless errors=False, a forecast")
    first = len(smoother.y)
    drawn = spaces.draw_errors(
        smoother.space, smoother.subkey(2), task.periods, smoother.draws, first
    )
    return np.asarray(drawn) * _free_observables(smoother, task)[..., None]


def _effective_draws(weights: list[Any], draws: int) -> float:
    """From each point's weights, which are NaN for a path that could not meet the conditions."""
    table = np.array(weights)
    ess, unmet = float(np.sum(1 / np.nansum(table**2, axis=1))), np.isnan(table).mean()
    if ess < _LOW_ESS_SHARE * table.size or unmet > _LOW_ESS_SHARE:
        warnings.warn(
            f"The model finds the path in given= hard to reach: {unmet:.0%} of {table.size:,} "
            f"draws cannot meet it, and the rest are worth {ess:,.0f}. Raise draws=, or set a "
            "milder path.",
            PfjaxWarning,
            stacklevel=3,
        )
    return min(ess, float(draws))
