"""`ucsv`: Li and Koopman's unobserved-components models of inflation, ready to use."""

import dataclasses
import functools
import json
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import pandas as pd

from pfjax.data import us_series
from pfjax.errors import DataError, ModelError, suggest
from pfjax.models.inflation.data import (
    as_table,
    check_series,
    rough_loadings,
    rough_log_variance,
    us_phillips,
    warn_of_units,
)
from pfjax.models.inflation.equations import (
    InflationMatrices,
    equicorrelated,
    factor,
    similar_cycles,
    triangle,
    univariate,
    with_proper_start,
)
from pfjax.statespace.custom.volatility import VolatilityModel

# sigma_y, sigma_pi and rho from the paper's table 4. It reports no ARMA coefficients.
_UNIVARIATE: dict[str, tuple[tuple[float, float, float], dict[str, float]]] = {
    "UC": ((0.34, 0.09, 0.46), {}),
    "UC-AR": ((0.35, 0.17, 0.37), {"phi": 0.3}),
    "UC-MA": ((0.38, 0.21, 0.41), {"theta": 0.3}),
    "UC-ARMA": ((0.33, 0.14, 0.38), {"phi": 0.3, "theta": 0.2}),
}
_SECTORAL = {"MUC-F": factor, "MUC-SEC": equicorrelated}
NAMES = (*_UNIVARIATE, "UC-TVP", "MUC-SC", *_SECTORAL)
# Headline inflation, and the 17 sectors of the price index of personal consumption.
_SECTORS = (
    *("headline", "vehicles", "furnishings", "recreational_goods", "other_durables", "food"),
    *("clothing", "gasoline", "other_nondurables", "housing", "utilities", "health", "transport"),
    *("recreation", "restaurants", "finance", "other_services", "nonprofits"),
)
_US_SECTORS = ["pce", "pce_durables", "pce_nondurables", "pce_services"]
_MOST_SERIES = 60
# With fewer dates, the volatility of a volatility is not told from zero or from its bound.
_FEWEST_DATES = 20
# The fields of a recipe that every saved run holds.
_SAVED = ("name", "series", "scales", "regressors", "first_date", "check", "trend_start")


@dataclasses.dataclass(frozen=True)
class InflationRecipe:
    """All that defines one of the models, as plain values. `ucsv` describes most of them.

    Attributes:
        series: The names of the observables.
        scales: Each series' rough log-variance, if the model was given data.
        first_date: The date of the regressors' first row, if they are dated.
        loadings: Where MUC-F's search starts for each loading `b`, if the model was given data.
    """

    name: str
    series: tuple[str, ...]
    scales: tuple[float, ...] | None
    regressors: tuple[tuple[float, float], ...] | None
    first_date: str | None
    check: bool
    trend_start: tuple[float, float] | None = None
    loadings: tuple[float, ...] = ()

    @property
    def recipe(self) -> str:
        """The JSON text that a saved run holds, and that `rebuild` turns back into the model."""
        names = *_SAVED, *["loadings"] * bool(self.loadings)
        return json.dumps({"ucsv": {name: getattr(self, name) for name in names}})


class InflationModel(VolatilityModel):
    """A `VolatilityModel` of inflation, which takes its series and its scale from the data."""

    # The paper estimates these models by maximum likelihood. Their priors serve only on request.
    default_estimator: ClassVar[str] = "ml"
    source: InflationRecipe = eqx.field(static=True)

    def __init__(self, source: InflationRecipe) -> None:
        equations = _equations(source)
        if source.trend_start is not None:
            equations = with_proper_start(equations, *source.trend_start)
        laws = {name: _prior(name, value) for name, value in equations.params.items()}
        if source.scales is None and source.name not in _SECTORAL:
            del laws["h_y0"], laws["h_pi0"]
        super().__init__(
            **equations._asdict(),
            observables=source.series,
            priors=laws,
            bounds={name: _bounds(name, value) for name, value in equations.params.items()},
            name=source.name,
        )
        self.source = source
        # From equal loadings, the common shock can settle on the wrong sector, at a far lower peak.
        start = {f"b_{n}": b for n, b in zip(source.series[1:], source.loadings, strict=False)}
        self.description = dataclasses.replace(
            self.description, start=start, fewest_dates=_FEWEST_DATES
        )

    def recipe(self) -> str:
        return self.source.recipe

    def default_data(self) -> pd.DataFrame:
        if self.source.name in _SECTORAL:
            return us_series.table("inflation")[_US_SECTORS]
        return (
            us_phillips() if self.source.name == "MUC-SC" else us_series.table("inflation")[["pce"]]
        )

    def columns_in(self, columns: Sequence[str]) -> dict[str, str]:
        wanted, source = self.observables, self.source
        # A model that was given a table has taken the names of its series from it.
        if set(wanted) <= set(columns) or (source.scales is not None and len(wanted) > 1):
            return super().columns_in(columns)
        if source.name in _SECTORAL:
            return {name: name for name in columns}
        if len(columns) == len(wanted):
            return dict(zip(wanted, columns, strict=True))
        if len(wanted) == 1:
            raise DataError(
                f"{source.name} takes one series, and the data have {len(columns)}: "
                f"{', '.join(columns[:12])}. Choose one with column=, as in "
                f"--column {wanted[0]}={columns[0]}."
            )
        return super().columns_in(columns)

    def fitted_to(self, table: pd.DataFrame, *, estimating: bool) -> "InflationModel":
        source = self.source
        shaped_by_data = source.name == "UC-TVP" or source.name in _SECTORAL
        if source.scales is not None or not (estimating or shaped_by_data):
            return self
        rows, first = source.regressors, source.first_date
        dates = pd.period_range(pd.Period(first), periods=len(rows)) if rows and first else None
        regressors = pd.DataFrame(rows, dates) if rows else None
        options: dict[str, Any] = {"check": source.check, "trend_start": source.trend_start}
        return ucsv(source.name, data=table, regressors=regressors, **options)

    def for_data(self, data: Any) -> "InflationModel":
        source = self.source
        if source.name not in _SECTORAL or source.series != _SECTORS or source.scales is not None:
            return self
        table = as_table(data, "The data")
        if set(_SECTORS) <= set(table.columns):
            return self
        return ucsv(source.name, data=table, check=source.check, trend_start=source.trend_start)

    def named(self, data: Any) -> Any:
        if len(self.observables) > 1 or not isinstance(data, pd.DataFrame | pd.Series):
            return data
        table, (name,) = as_table(data, "The data"), self.observables
        if table.shape[1] == 1:
            return table.set_axis([name], axis=1)
        if name not in table.columns:
            raise DataError(_one_column(self.source.name, table))
        return table

    def check_data(self, table: pd.DataFrame) -> None:
        source = self.source
        if source.first_date and isinstance(table.index, pd.PeriodIndex):  # noqa: SIM102
            if str(table.index[0]) != source.first_date:
                raise DataError(
                    f"The regressors of UC-TVP start in {source.first_date}, and the data in "
                    f"{table.index[0]}. Use ucsv('UC-TVP', data=table), which aligns them."
                )
        if not source.check:
            return
        for position, name in enumerate(table):
            check_series(table[name], rate=source.name != "MUC-SC" or position == 1)
        if source.scales is None and source.name not in _SECTORAL:
            warn_of_units(table.iloc[:, -1], self.params["h_y0"], source.name)


def ucsv(
    name: str = "UC",
    *,
    data: pd.DataFrame | pd.Series | None = None,
    regressors: pd.DataFrame | None = None,
    trend_start: tuple[float, float] | None = None,
    check: bool = True,
) -> InflationModel:
    """Build a model of inflation as a trend plus a transitory part, with stochastic volatility.

    These are the unobserved-components models of Li and Koopman. The simplest, "UC", is

        y[t] = pi[t] + exp(h_y[t] / 2) eps[t],      pi[t+1] = pi[t] + exp(h_pi[t] / 2) eta[t].

    The log-variances `h_y` and `h_pi` are random walks that start at `h_y0` and `h_pi0`. Their
    steps have the standard deviations `sigma_y` and `sigma_pi`, and the correlation `rho`. The
    other models add ARMA terms, regressors with time-varying coefficients, output, or sectors.

    Args:
        name: "UC", "UC-AR", "UC-MA", "UC-ARMA" or "UC-TVP", for a table of one column, whatever
            its name; "MUC-SC", for 100 times log `output` and `inflation`; "MUC-F" or "MUC-SEC",
            for a column for each sector, with headline inflation first if there is one.
        data: The table to be modelled. The observables take its columns' names, and the starting
            log-variances its scale, and they are then among the parameters to estimate.
        regressors: For "UC-TVP", two columns: labour cost, then slack. By default those of
            `data("us_phillips")`.
        trend_start: The mean and s.d. of each trend at the first date. By default the trends start
            diffuse, which only `NAIS` and `RaoBlackwellised` allow.
        check: Whether to refuse a series that is constant, very short, or a price level.

    Returns:
        A `VolatilityModel`, with loose priors and with bounds for its parameters.

    Example:
        >>> model = pj.models.ucsv("UC", data=pj.models.data("ucsv"))
        >>> model.observables, model.params["sigma_y"]
        (('pce',), 0.34)
    """
    if name not in NAMES:
        raise ModelError(f"There is no inflation model {name!r}. " + suggest(name, NAMES))
    if regressors is not None and name != "UC-TVP":
        raise ModelError(f"{name} takes no regressors. Only UC-TVP does.")
    table = None if data is None else _columns(name, as_table(data, "data="))
    series = {"MUC-SC": ("output", "inflation")} | dict.fromkeys(_SECTORAL, _SECTORS)
    names = series.get(name, ("inflation",)) if table is None else tuple(map(str, table.columns))
    scales = None
    if table is not None:
        scales = tuple(rough_log_variance(column) for _, column in table.items())
    drivers, first = _regressors(regressors, table) if name == "UC-TVP" else (None, None)
    loadings = rough_loadings(table) if name == "MUC-F" and table is not None else ()
    proper = _mean_and_sd(trend_start)
    return _model(
        InflationRecipe(name, names, scales, drivers, first, bool(check), proper, loadings)
    )


# The same model twice is one object, which is compiled once.
_model = functools.lru_cache(maxsize=64)(InflationModel)


def rebuild(recipe: str) -> InflationModel:
    """Make the model again from the text of `InflationRecipe.recipe`."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    return _model(
        InflationRecipe(**{key: frozen(one) for key, one in json.loads(recipe)["ucsv"].items()})
    )


def _mean_and_sd(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    pair = np.asarray(given)
    if (
        pair.shape != (2,)
        or pair.dtype.kind not in "fiu"
        or not np.isfinite(pair).all()
        or pair[1] < 0
    ):
        raise ModelError(f"trend_start takes a mean and an s.d., such as (2, 5), not {given!r}.")
    return float(pair[0]), float(pair[1])


def _one_column(name: str, table: pd.DataFrame) -> str:
    return (
        f"{name} takes one series, and the table has {table.shape[1]}: "
        f"{', '.join(map(str, table.columns[:12]))}. Choose one, as with table[['name']]."
    )


def _columns(name: str, table: pd.DataFrame) -> pd.DataFrame:
    count = table.shape[1]
    if name in _SECTORAL:
        if not 2 <= count <= _MOST_SERIES:
            raise DataError(f"{name} takes from 2 to {_MOST_SERIES} series, not {count}.")
        return table
    wanted = ["output", "inflation"] if name == "MUC-SC" else ["inflation"]
    if set(wanted) <= set(table.columns):
        return table[wanted]
    if count == len(wanted):
        return table
    if name == "MUC-SC":
        raise DataError(f"MUC-SC takes two columns, 100 log output and inflation, not {count}.")
    raise DataError(_one_column(name, table))


def _regressors(given: Any, table: pd.DataFrame | None) -> tuple[tuple, str | None]:
    drivers = us_phillips()[["cost", "slack"]] if given is None else given
    drivers = as_table(drivers, "regressors=")
    if drivers.shape[1] != 2:
        raise DataError(f"UC-TVP takes two regressors, cost then slack, not {drivers.shape[1]}.")
    dated = isinstance(drivers.index, pd.PeriodIndex)
    if dated and table is not None and isinstance(table.index, pd.PeriodIndex) and len(table):
        if table.index.freq != drivers.index.freq or not table.index.isin(drivers.index).all():
            raise DataError(
                f"The regressors cover {drivers.index[0]} to {drivers.index[-1]}, and the data "
                f"{table.index[0]} to {table.index[-1]}. Give regressors= for all the data's dates."
            )
        drivers = drivers.loc[table.index[0] :]
    numbers = drivers.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if not len(numbers):
        raise DataError("The regressors have no rows.")
    for row, column in np.argwhere(~np.isfinite(numbers))[:1]:
        raise DataError(
            f"The regressor {drivers.columns[column]!r} has no number at {drivers.index[row]}. "
            "Regressors can have no gaps: fill it, or shorten the sample."
        )
    return tuple(map(tuple, numbers.tolist())), str(drivers.index[0]) if dated else None


def _equations(source: InflationRecipe) -> InflationMatrices:
    scales = np.array(source.scales or [0.0] * len(source.series))
    # The trend's steps are the smaller part of the changes.
    starts = scales[:, None] - [0.0, 1.0]
    if source.name in _SECTORAL:
        return _SECTORAL[source.name](source.series, starts)
    if source.name == "MUC-SC":
        return similar_cycles(starts[1].tolist(), float(scales[0]))
    if source.name == "UC-TVP":
        return triangle(np.array(source.regressors), starts[0].tolist())
    walks, arma = _UNIVARIATE[source.name]
    return univariate(*walks, starts[0].tolist(), **arma)


def _bounds(name: str, value: float) -> tuple[float, float]:
    """Return a parameter's bounds in estimation.

    A starting log-variance is bounded too, or a search would follow it towards minus infinity.
    """
    if name.startswith("sigma_"):
        return 0.0, 2.0
    if name.startswith(("h_", "l0", "l_")):
        return value - 15, value + 15
    inside = 0.999
    limits = {"rho": (-1.0, 1.0), "damping": (0.0, inside), "frequency": (0.0, math.pi)}
    limits |= dict.fromkeys(("phi", "theta"), (-inside, inside))
    return limits.get(name, (-math.inf, math.inf))


def _prior(name: str, value: float) -> Any:
    """Return a loose prior for `sample`. Having one also makes `maximize` estimate the name."""
    from numpyro import distributions

    if name.startswith("sigma_"):
        return distributions.Gamma(2.0, 6.0)
    if name.startswith(("h_", "l0", "l_", "a_", "b_")):
        return distributions.Normal(value, 2.0)
    return distributions.Uniform(*_bounds(name, value))
