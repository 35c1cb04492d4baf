"""`evaluate_forecasts`: out-of-sample forecasts from expanding windows, and their scores."""

import dataclasses
from collections.abc import Iterable
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from pfjax.analysis.common import arguments, labels
from pfjax.analysis.components import conditional_filter
from pfjax.errors import DataError, PfjaxError, require_count
from pfjax.filters.conditional import predictive
from pfjax.filters.conditional.base import ConditionalFilter
from pfjax.inference.likelihood import ArrayLikelihood, Likelihood
from pfjax.inference.optimize.batches import maximize_many
from pfjax.inference.optimize.maximize import MaximizeTask
from pfjax.results import Result
from pfjax.runtime.devices import spread
from pfjax.runtime.keys import Key, required_key

_FARTHEST = 1000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ForecastEvaluation(Result):
    """The result of `evaluate_forecasts`.

    Attributes:
        forecasts: A row for each series, horizon and date forecast. The columns are the `outcome`,
            the forecast's `mean` and `sd`, its log-density at the outcome (`log_score`), and its
            distribution function there (`probability`).
        params: The parameters behind each window's forecasts, by the window's last date.
    """

    forecasts: pd.DataFrame
    params: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the root mean squared error and the mean log score, by series and horizon."""
        return _summary(self.forecasts)

    def against(self, benchmark: "ForecastEvaluation") -> pd.DataFrame:
        """Compare these forecasts with another model's, on the dates and horizons that both have.

        Args:
            benchmark: Another result of `evaluate_forecasts`, for the same series.
        Returns:
            By series and horizon, `rmse_ratio`, `log_score_gain` and the `count` of forecasts. A
            ratio below 1 and a positive gain favour this model.
        """
        if not isinstance(benchmark, ForecastEvaluation):
            raise PfjaxError(f"against takes another evaluate_forecasts result, not {benchmark!r}.")
        common = self.forecasts.index.intersection(benchmark.forecasts.index)
        own, other = self.forecasts.loc[common], benchmark.forecasts.loc[common]
        if common.empty or not np.allclose(own["outcome"], other["outcome"]):
            raise DataError(
                "The two evaluations must forecast the same series, under the same name, at some "
                "of the same dates and horizons."
            )
        own, other = _summary(own), _summary(other)
        ratio, gain = own["rmse"] / other["rmse"], own["log_score"] - other["log_score"]
        return pd.DataFrame({"rmse_ratio": ratio, "log_score_gain": gain, "count": own["count"]})

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format="{:.4g}".format)
        return f"Forecasts from {len(self.params)} expanding windows\n{table}"


def _summary(forecasts: pd.DataFrame) -> pd.DataFrame:
    squares = (forecasts["outcome"] - forecasts["mean"]) ** 2
    groups = forecasts.assign(squares=squares).groupby(["series", "horizon"], sort=False)
    rmse, log_score = np.sqrt(groups["squares"].mean()), groups["log_score"].mean()
    return pd.DataFrame({"rmse": rmse, "log_score": log_score, "count": groups.size()})


def evaluate_forecasts(
    lik: Likelihood,
    params: Any = None,
    *,
    first: Any,
    horizons: Iterable[int] = (1, 4, 8, 12),
    refit: int | None = 1,
    warm: bool = False,
    free: str | Iterable[str] | None = None,
    key: Key | None = None,
) -> ForecastEvaluation:
    """Score a `VolatilityModel`'s forecasts out of sample, from expanding windows.

    For each window it estimates the parameters by maximum likelihood, filters the data, and
    forecasts the later dates, all without seeing them. Each forecast is a mixture of normal
    distributions over the particles. It is scored by its squared error, and by its log-density at
    the outcome.

    Args:
        lik: The likelihood of a `VolatilityModel` under `NAIS` or `RaoBlackwellised`, without
            `prefilter`.
        params: A dict of parameter values, or a result of `maximize`. Each window's search starts
            there, and the parameters that are not estimated stay there.
        first: The first date to forecast. The first window ends on the date before.
        horizons: The numbers of periods ahead, where 1 is the date after a window's last.
        refit: Estimate on every `refit`-th window, and keep the estimates until the next. With
            None, nothing is estimated and `params` serve throughout.
        warm: Whether each search after the first starts from the last estimates, and only follows
            their peak. That is over ten times faster, but misses another peak that becomes higher.
        free: The parameters to estimate, as for `maximize`.
        key: A JAX key or a whole number. It is required.
    Returns:
        A `ForecastEvaluation`. Its `to_frame()` has the scores by horizon, and `against(other)`
        compares two models.
    """
    conditional_filter(lik, "evaluate_forecasts")
    if lik.core.prefilter:
        raise PfjaxError("prefilter demeans with the later data. Use prefilter=False.")
    key = required_key(key, "The volatilities are drawn at random")
    steps = sorted(set(arguments.horizons(horizons)))
    if not steps:
        raise PfjaxError("horizons= is empty. Give at least one.")
    if steps[-1] > _FARTHEST:
        raise PfjaxError(f"The horizon {steps[-1]} is over the limit of {_FARTHEST}.")
    data = lik.data
    origins = np.arange(labels.row_of(first, data.index, "first") - 1, len(data) - 1)
    if origins[0] < 1:
        raise DataError(f"first={first!r} leaves too few earlier dates to forecast from.")
    start = arguments.as_point(params)
    points = _estimates(lik, start, origins, refit, free, jax.random.fold_in(key, 0), warm)
    later = np.pad(data.to_numpy(), ((0, steps[-1]), (0, 0)), constant_values=np.nan)
    outcomes = later[origins[:, None] + 1 + np.arange(steps[-1])]
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, 1), origins)
    scores = spread(_forecast, lik.core, (points.to_numpy(), origins, outcomes, keys))

    names = "outcome", "mean", "sd", "log_score", "probability"
    figures, tables = np.stack([outcomes, *scores], axis=-1), {}
    for column, name in enumerate(data.columns):
        for step in steps:
            dates = data.index[origins[0] + step :]
            tables[name, step] = pd.DataFrame(figures[: len(dates), step - 1, column], dates, names)
    forecasts = pd.concat(tables, names=["series", "horizon", "date"])
    # A forecast of a series that is still diffuse has no density, and so is not scored.
    scored = forecasts["outcome"].notna() & ~np.isinf(forecasts["sd"])
    return ForecastEvaluation(forecasts[scored], points)


def _estimates(
    lik: Likelihood,
    params: Any,
    origins: np.ndarray,
    refit: int | None,
    free: Any,
    key: Any,
    warm: bool,
) -> pd.DataFrame:
    """Tabulate the parameters for each origin, which is the last row of a window."""
    data = lik.data
    if refit is None:
        lik.problem(params)
        point = {name: float(value) for name, value in lik.model.complete(params).items()}
        return pd.DataFrame(point, data.index[origins])
    require_count("refit", refit)
    windows = {data.index[origin]: data.iloc[: origin + 1] for origin in origins[::refit]}
    if warm:
        task = MaximizeTask(lik, None, params, free, None, False, False, None, None, None)
        points = task.track([lik.with_data(window) for window in windows.values()], key)
        if points is None:
            raise PfjaxError(
                "warm=True needs NAIS with its default density, or RaoBlackwellised with over six "
                "log-variances. It does not allow a presample."
            )
    else:
        fits = maximize_many(lik, windows, key=key, start=params, free=free, stderr=False)
        for label, reason in fits.failures.items():
            raise DataError(f"The window that ends in {label} cannot be estimated. {reason}")
        points = [fit.params for fit in fits if fit]
    table = pd.DataFrame(points)[list(lik.model.params)]
    return table.iloc[np.arange(len(origins)) // refit].set_axis(data.index[origins])


def _forecast(
    core: ArrayLikelihood, row: tuple[Array, Array, Float[Array, "H p"], Array]
) -> predictive.Scores:
    """Forecast from one origin at its own parameters, and score the outcomes."""
    values, origin, outcomes, key = row
    space = core.model.state_space(dict(zip(core.model.params, values, strict=True)))
    filter = cast(ConditionalFilter, core.filter)
    settings = filter.loop_settings(space)
    return predictive.from_origin(filter.form(space), core.y, origin, outcomes, settings, key)
