"""What the inflation models ask of a table, and the US regressors that two of them need."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from pfjax.data import us_series
from pfjax.errors import DataError, warn

# Fewer values than this say nothing of a variance.
_FEWEST_VALUES = 3
# Beyond this gap in log-variances, a factor of ten in the s.d., the units are probably others.
_FAR = 4.6


def us_phillips() -> pd.DataFrame:
    """Return US inflation and output, and two regressors as gaps from their own last ten years."""
    us, inflation = us_series.table("us_quarterly"), us_series.table("inflation")
    real_cost = 100 * np.log(us["COMPNFB"] * us["HOANBS"] / (us["OUTNFB"] * us["IPDNBS"]))
    drivers = pd.DataFrame({"cost": real_cost, "slack": us["UNRATE"]})
    table = pd.DataFrame({"output": 100 * np.log(us["GDPC1"]), "inflation": inflation["pce"]})
    return table.join(drivers - drivers.rolling(40).mean()).loc[inflation.index]


def as_table(data: object, role: str) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        data = data.to_frame("inflation" if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"{role} must be a pandas DataFrame, not {type(data).__name__}.")
    return data


def values(column: pd.Series) -> Float[np.ndarray, " n"]:
    """Return the finite numbers of a column. `Likelihood` names any cell that is not one."""
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return numbers[np.isfinite(numbers)]


def rough_log_variance(column: pd.Series) -> float:
    """Guess the shocks' log-variance from the first 40 changes in a series.

    If the trend's shock and the transitory one have the same variance, a change has three times it.
    """
    changes = np.diff(values(column))
    for window in changes[:40], changes:
        if len(window) > 1 and np.var(window) > 0:
            return round(float(np.log(np.var(window) / 3)), 2)
    return 0.0


def rough_loadings(table: pd.DataFrame) -> tuple[float, ...]:
    """Guess each later series' loading on the first one's transitory shock.

    Changes are mostly transitory, so this regresses its changes on those of the first series.
    """
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    moments = numbers.where(np.isfinite(numbers)).diff().cov().iloc[0]
    slopes = moments.iloc[1:] / moments.iloc[0]
    return tuple(slopes.where(np.isfinite(slopes), 1.0).round(2))


def check_series(column: pd.Series, *, rate: bool) -> None:
    """Refuse a series that is too short or constant, or that should be a rate and is a level."""
    y, name = values(column), column.name
    if len(y) < _FEWEST_VALUES:
        raise DataError(
            f"The sample is too short: {name!r} has only {len(y)} observations, and a variance "
            "needs more. Give a longer series."
        )
    if np.ptp(y) <= 1e-12 * np.max(np.abs(y)):
        raise DataError(
            f"The series {name!r} is constant at {y[0]:g}, so its variances would be zero and the "
            "likelihood has no maximum. Check that it is the column you meant."
        )
    if rate and _is_level(y):
        raise DataError(
            f"The series {name!r} looks like a price level, not inflation: it is positive, and "
            f"moves smoothly from {y[0]:.4g} to {y[-1]:.4g}. Give its rate of change, such as "
            "400 * np.log(prices).diff(). If it is a rate, use ucsv(name, check=False)."
        )


def _is_level(y: Float[np.ndarray, " n"]) -> bool:
    """Judge whether a series is a price level.

    A level drifts upwards, or is large beside its changes, which persist. The changes in a rate of
    inflation tend to reverse.
    """
    if len(y) < 8 or np.min(y) <= 0:
        return False
    changes = np.diff(y)
    centred, spread = changes - changes.mean(), changes.std()
    drifts = changes.mean() > spread * max(0.5, 4 / np.sqrt(len(changes)))
    persists = centred[1:] @ centred[:-1] > 0.2 * centred @ centred
    return bool(drifts or (persists and y.mean() > 20 and spread < 0.03 * y.mean()))


def warn_of_units(column: pd.Series, start: float, name: str) -> None:
    """Warn if a series' variance is far from the one at which the model starts."""
    rough = rough_log_variance(column)
    if abs(rough - start) > _FAR:
        warn(
            f"The starting log-variances of {name} suit inflation in percent a year, and "
            f"{column.name!r} suggests about {rough:g}. Set h_y0 and h_pi0, or let "
            f"ucsv({name!r}, data=table) take them from the data."
        )
