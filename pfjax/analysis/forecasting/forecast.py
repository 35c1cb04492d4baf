"""`forecast`: density forecasts from the end of the sample, unconditional or given a path."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from pfjax.analysis.common import arguments, domain, labels, spaces
from pfjax.analysis.common.bands import Bands
from pfjax.analysis.common.histories import SMOOTHED_DRAWS, Smoother, smoothers, state_after
from pfjax.analysis.common.series import Series
from pfjax.analysis.forecasting.announced import announce, follow
from pfjax.analysis.forecasting.conditions import Conditions, draw_future, read_conditions
from pfjax.analysis.forecasting.gaussian import GaussianForecast, gaussian_forecast
from pfjax.errors import PfjaxError, require_count, warn
from pfjax.inference.likelihood import Likelihood, require_likelihood
from pfjax.inference.observations import date_labels
from pfjax.runtime.keys import Key
from pfjax.statespace.paths import draw_paths

# A conditional forecast resamples the paths of each parameter point, from at least this many.
_FEWEST_CANDIDATES = 500
PATHS_PER_HISTORY, _FEWEST_HISTORIES = 4, 24
_LOW_ESS_SHARE = 0.05


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(Bands):
    """The result of `forecast`. The observables are in the units of the likelihood's data.

    Attributes:
        mean, sd, draws: Those of every series at each future date, as in `Bands`.
        shocks: The future shocks' means, which show what it takes to meet a conditional path.
        data: The likelihood's data, which end just before the forecast.
        ess: The effective number of draws of a conditional forecast that was resampled, or None.
        binding: The probability that each constraint binds, by date. It and the next are empty if
            the model has no occasionally binding constraint.
        reached: The probability that each has bound by that date, at least once.
    """

    shocks: pd.DataFrame
    data: pd.DataFrame
    ess: float | None = None
    binding: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    reached: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        chances = "" if self.binding.empty else f"\nThe chance of binding:\n{self.binding!r}"
        return super().__repr__() + chances


# Paths of the series, the shocks and whether each constraint binds, and the weights of the
# candidates that they were drawn from.
_Drawn = tuple[Float[np.ndarray, "H v+m+c N"], np.ndarray | None]


class _Task(NamedTuple):
    """What the user asked for, which is the same at every parameter point."""

    series: Series
    periods: int
    conditions: Conditions | None
    errors: bool
    anticipated: bool
    dates: list[str]


def forecast(
    lik: Likelihood,
    params: Any = None,
    *,
    periods: int = 8,
    given: pd.DataFrame | dict[str, Any] | None = None,
    using: str | Iterable[str] | None = None,
    anticipated: bool = False,
    errors: bool = True,
    draws: int | None = None,
    points: int = 200,
    key: Key | None = None,
) -> Forecast:
    """Forecast every series after the last date of the data, as a whole distribution.

    It describes p(x[T+1..T+periods] | y[1..T]). That includes the uncertainty about the last state,
    the future shocks and volatilities and, with a posterior, the parameters. It is exact under
    `Kalman` at one point, and otherwise simulated.

    `given` makes it a conditional forecast (Waggoner and Zha, 1999). The shocks that bring the path
    about are surprises to the model's agents, unless they are `anticipated`.

    Args:
        lik: The model with its data and its filter.
        params: A dict of parameter values, a result of `maximize`, or a posterior. Names left out
            keep the model's values.
        periods: The number of dates to forecast.
        given: A table or a dict of the values that some series will take. Its rows are dates, or
            else the periods from the first on. NaN leaves a value free.
        using: The shocks that alone bring `given` about, by their smallest change in s.d., while
            the others keep their distribution. By default `given` is news about all the shocks and
            about the last state.
        anticipated: Whether agents know the path from the first date on, as with forward guidance.
            `given` may then hold shocks too, and a variable needs `using` unless it is put at its
            bound. The solution must be linear or piecewise linear.
        errors: Whether the observables include their measurement errors.
        draws: The number of simulated paths, by default 2,000. Giving it forces a simulation.
        points: The number of a posterior's draws to use, evenly spaced through its chains.
        key: A JAX key or a whole number. It is needed if the forecast is simulated.
    Returns:
        A `Forecast`, with `.mean`, `.sd`, `.band(level)` and `.cdf(outcomes)` by date and series.
    Example:
        >>> ar1 = pj.LinearModel(
        ...     lambda p: {"transition": [[p["rho"]]], "state_cov": [[1.0]], "design": [[1.0]]},
        ...     {"rho": 0.5}, observables=["y"], disturbances=["e"],
        ... )
        >>> lik = pj.Likelihood(ar1, pd.DataFrame({"y": [1.0, 2.0, 4.0]}))
        >>> pj.forecast(lik, periods=3).mean["y"].round(3).tolist()
        [2.0, 1.0, 0.5]
        >>> pj.forecast(lik, periods=3, given={"y": [6.0]}).mean["y"].round(3).tolist()
        [6.0, 3.0, 1.5]
    """
    require_likelihood(lik, "forecast")
    require_count("periods", periods)
    series = Series.of(lik.model)
    count = arguments.count("draws", draws, PATHS_PER_HISTORY * SMOOTHED_DRAWS, least=2)
    arguments.require_room(periods=periods, series=len(series.names), draws=count)
    index, shocks = labels.following(lik.data.index, periods), list(lik.model.shocks)
    if not isinstance(anticipated, bool):
        raise PfjaxError(f"anticipated must be True or False, not {anticipated!r}.")
    cells = read_conditions(given, using, lik.model, series, index, anticipated=anticipated)
    task = _Task(series, periods, cells, errors, anticipated, date_labels(index))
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
    values = values[..., spaces.survivors(values, smoother.space)]
    drawn, binding = np.split(values[:, size:], [len(shocks)], axis=1)
    means = pd.DataFrame(drawn.mean(axis=-1), index, shocks)
    ess = None if weights[0] is None else _effective_draws(weights, values.shape[-1])
    fields = {"shocks": means, "data": lik.data, "ess": ess}
    for name, events in ("binding", binding), ("reached", np.maximum.accumulate(binding)):
        fields[name] = pd.DataFrame(events.mean(axis=-1), index, list(smoother.space.constraints))
    return Forecast.from_draws(values[:, :size], index, list(series.names), **fields)


def _shift(smoother: Smoother, task: _Task) -> Float[np.ndarray, "H v 1"]:
    """Compute what puts the forecast in the data's units, under `prefilter`."""
    return smoother.shift(task.series, task.periods)[len(smoother.y) :]


def _in_model_units(smoother: Smoother, task: _Task) -> Conditions | None:
    if (cells := task.conditions) is None:
        return None
    shift = np.pad(_shift(smoother, task)[..., 0], ((0, 0), (0, smoother.space.shocks.size)))
    return cells._replace(values=cells.values - shift[cells.dates, cells.rows])


def _announcement(smoother: Smoother, task: _Task) -> Any:
    """Make the function that runs the model along some `Paths`, under the announced path."""
    cells = _in_model_units(smoother, task)
    assert cells is not None
    plan = announce(smoother, task.series, cells, task.dates)
    return functools.partial(follow, plan, task.series, first=jnp.asarray(len(smoother.y)))


def _free_observables(smoother: Smoother, task: _Task) -> Float[np.ndarray, "H p"]:
    """Mark with one the future observables that get a measurement error: those not in `given`."""
    free = np.ones((task.periods, len(task.series.names) + smoother.space.shocks.size))
    if task.conditions is not None:
        free[task.conditions.dates, task.conditions.rows] = 0.0
    return free[:, task.series.positions(smoother.lik.model.observables)]


def _law(smoother: Smoother, task: _Task) -> GaussianForecast:
    linear = smoother.space.as_linear()
    assert linear is not None
    inputs = linear, smoother.y, task.series, task.periods
    if not task.anticipated:
        return gaussian_forecast(*inputs, _in_model_units(smoother, task))
    run = _announcement(smoother, task)
    return gaussian_forecast(*inputs, None, lambda paths: run(paths)[0])


def _exact(smoother: Smoother, task: _Task) -> tuple[np.ndarray, np.ndarray]:
    """Compute the mean and the s.d. of the series and the shocks, for a linear Gaussian model."""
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
    """Draw paths from the exact forecast of a linear Gaussian model."""
    law = _law(smoother, task)
    if law.diffuse.any():
        names = np.array(task.series.names)[law.diffuse[:, : len(task.series.names)].any(axis=0)]
        warn(f"The data leave the level of {', '.join(names)} diffuse. Its bands leave that out.")
    normals = jax.random.normal(smoother.subkey(1), (law.loadings.shape[-1], smoother.draws))
    return law.mean[..., None] + law.loadings @ np.asarray(normals), None


def _draws(smoother: Smoother, task: _Task) -> _Drawn:
    """Simulate paths from smoothed last states. With conditions, resample them by their weights."""
    space, first, conditions = smoother.space, len(smoother.y), _in_model_units(smoother, task)
    count = draws = smoother.draws
    if conditions is not None and not task.anticipated:
        count = max(count, _FEWEST_CANDIDATES)
        sizes = {"cells": len(conditions.values), "periods": task.periods, "draws": count}
        arguments.require_room(**sizes, series=len(task.series.names) + space.shocks.size)
    # Smoothing costs more than simulating, so each smoothed last state starts several paths.
    pasts = min(count, max(_FEWEST_HISTORIES, -(-draws // PATHS_PER_HISTORY)))
    state, volatility = jax.device_get(state_after(space, smoother.paths(pasts), first))
    start = state[:, np.arange(count) % pasts], volatility[:, np.arange(count) % pasts]
    dates = first + np.arange(task.periods)
    if task.anticipated:
        paths = _draw_paths(space, smoother.subkey(1), *start, task.periods, jnp.asarray(first))
        return np.concatenate(_announcement(smoother, task)(paths), axis=1), None
    drawn = draw_future(space, task.series, start, smoother.subkey(1), dates, conditions)
    values, log_weights = np.concatenate(drawn[::2], axis=1), np.asarray(drawn[1])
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


_draw_paths = eqx.filter_jit(draw_paths)


def _errors(smoother: Smoother, task: _Task) -> Float[np.ndarray, "H p N"]:
    space, first = smoother.space, len(smoother.y)
    spaces.require_gaussian_errors(space, "Unless errors=False, a forecast")
    drawn = spaces.draw_errors(space, smoother.subkey(2), task.periods, smoother.draws, first)
    return np.asarray(drawn) * _free_observables(smoother, task)[..., None]


def _effective_draws(weights: list[Any], draws: int) -> float:
    """Add up the points' effective sample sizes, and warn if the conditions are hard to meet.

    A weight of NaN marks a path that could not meet them.
    """
    table = np.array(weights)
    ess, unmet = float(np.sum(1 / np.nansum(table**2, axis=1))), np.isnan(table).mean()
    if ess < _LOW_ESS_SHARE * table.size or unmet > _LOW_ESS_SHARE:
        warn(
            f"The model finds the path in given= hard to reach: {unmet:.0%} of {table.size:,} "
            f"draws cannot meet it, and the rest are worth {ess:,.0f}. Raise draws=, or set a "
            "milder path."
        )
    return min(ess, float(draws))
