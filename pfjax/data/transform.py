"""`transform`, which turns published series into a model's observables, and its trend filters."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pfjax.data.tables.frames import choose
from pfjax.data.tables.periods import one_period
from pfjax.errors import DataError, suggest

PERIODS_A_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": 52, "D": 365}
_SECOND_DIFFERENCE = np.array([1.0, -2.0, 1.0])
_NONE = "no argument", lambda value: value is None
_NUMBER = "a number, as in scale(100) or shift(-1)", lambda value: value is not None
_LAG = "a whole number of periods", lambda value: value is None or (value >= 1 and value % 1 == 0)
_SMOOTHING = "a positive smoothing", lambda value: value is None or value > 0
_ARGUMENTS: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "log": _NONE,
    "diff": _LAG,
    "growth": _LAG,
    "scale": _NUMBER,
    "shift": _NUMBER,
    "demean": _NONE,
    "standardize": _NONE,
    "detrend": ("a degree from 1 to 5", lambda value: value in (None, 1, 2, 3, 4, 5)),
    "hp": _SMOOTHING,
    "hp_one_sided": _SMOOTHING,
}

Steps = str | Sequence[str]


class _Step(NamedTuple):
    name: str
    argument: float | None


def transform(
    data: pd.DataFrame,
    steps: Steps | Mapping[str, Steps] = (),
    *,
    first: Any = None,
    last: Any = None,
    frequency: Literal["Y", "Q", "M"] | None = None,
) -> pd.DataFrame:
    """Cut a table to a sample, and take logs, differences or deviations from trend of its series.

    The steps apply in the order given. Differences use the rows before the sample where there are
    any. Means and trends are fitted over the sample alone, and skip missing values.

    Args:
        data: A DataFrame with a column for each series and its oldest row first.
        steps: The steps for all series, such as "log, hp", or a dict from some series' names to
            their steps. These are the steps:
            log: the natural logarithm.
            diff, growth: x[t] - x[t-1], and the same of log x. diff(4) is over four periods.
            scale(100), shift(-1): multiply by the number, and add the number.
            demean, standardize: subtract the mean; the second also divides by the s.d.
            detrend: subtract a linear trend, fitted by least squares. detrend(2) is quadratic.
            hp, hp_one_sided: subtract the Hodrick-Prescott trend; the second uses no later data at
                each date. The smoothing is 1600 for quarters and scales with the fourth power of
                the frequency; hp(100) sets it.
        first: The sample's first date, or its first row's label. By default, the first at which
            every difference exists.
        last: The sample's last date or label. By default, the table's last.
        frequency: A lower frequency, "Y", "Q" or "M", to which the data are averaged before any
            step. An incomplete period becomes missing.

    Returns:
        A new DataFrame with the same columns and the rows of the sample.

    Example:
        >>> quarters = pd.period_range("2000Q1", periods=3, freq="Q")
        >>> data = pd.DataFrame({"y": [100, 102, 103], "r": [4, 5, 7]}, quarters)
        >>> pj.transform(data, {"y": "growth, scale(100)", "r": "demean"}).round(2)
                   y    r
        2000Q2  1.98 -1.0
        2000Q3  0.98  1.0
    """
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"transform takes a DataFrame, not {type(data).__name__}.")
    data = _as_floats(data if frequency is None else _averaged(data, frequency))
    pipelines = _pipelines(steps, [str(name) for name in data.columns])
    lags = max(map(_lags, pipelines), default=0)
    start = lags if first is None else _row(data.index, first, "start")
    stop = len(data) if last is None else _row(data.index, last, "end")
    if start >= stop:
        raise DataError("The sample has no rows. Its first date must not come after its last.")
    result = data.iloc[start:stop].copy()
    for column, pipeline in enumerate(pipelines):
        series = data.iloc[max(start - _lags(pipeline), 0) : stop, column]
        for step in pipeline:
            series = _apply(step, series)
        result.iloc[:, column] = series.reindex(result.index)
    return result


def _as_floats(data: pd.DataFrame) -> pd.DataFrame:
    if not (data.index.is_monotonic_increasing and data.index.is_unique):
        raise DataError("The dates must rise. Sort the rows, and keep one for each date.")
    try:
        return data.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"The data must be numbers: {error}.") from None


def _averaged(data: pd.DataFrame, frequency: str) -> pd.DataFrame:
    """Average the data to a lower frequency, with NaN for an incomplete period."""
    if not isinstance(data.index, pd.PeriodIndex) or frequency not in ("Y", "Q", "M"):
        raise DataError("Averages need dated data, and the frequency Y, Q or M.")
    own = PERIODS_A_YEAR[data.index.freqstr[0]]
    size = own / PERIODS_A_YEAR[frequency]
    if size < 1:
        raise DataError(f"The data cannot be averaged to the higher frequency {frequency}.")
    groups = _as_floats(data).groupby(data.index.asfreq(frequency))
    # Days and weeks have holidays, so a period with most of its working days counts as complete.
    return groups.mean().where(groups.count() >= (size if own <= 12 else 0.55 * size))


def _pipelines(steps: Steps | Mapping[str, Steps], names: list[str]) -> list[list[_Step]]:
    """Parse `steps` into one list of steps for each column."""
    if not isinstance(steps, Mapping):
        return [_parse(steps)] * len(names)
    given = dict(zip(choose(names, list(steps)), steps.values(), strict=True))
    return [_parse(given.get(column, ())) for column in range(len(names))]


def _parse(steps: Steps) -> list[_Step]:
    words = (steps if isinstance(steps, str) else ",".join(map(str, steps))).split(",")
    return [_step(word.strip()) for word in words if word.strip()]


def _step(word: str) -> _Step:
    # `hp:100` means `hp(100)`, and needs no quotes in a shell.
    name, _, text = (part.strip() for part in re.sub(r"\((.*)\)$", r":\1", word).partition(":"))
    if name not in _ARGUMENTS:
        raise DataError(f"Unknown transformation {word!r}. " + suggest(name, _ARGUMENTS))
    wanted, valid = _ARGUMENTS[name]
    try:
        argument = float(text) if text else None
    except ValueError:
        argument = math.nan
    if (argument is not None and not math.isfinite(argument)) or not valid(argument):
        raise DataError(f"In {word!r}, {name} takes {wanted}.")
    return _Step(name, argument)


def _lags(pipeline: list[_Step]) -> int:
    """Count the rows that the differences in a list of steps use up."""
    return sum(int(step.argument or 1) for step in pipeline if step.name in ("diff", "growth"))


def _apply(step: _Step, series: pd.Series) -> pd.Series:
    name, argument = step
    if name in ("log", "growth"):
        for date, value in series[series <= 0].head(1).items():
            raise DataError(f"Column {series.name!r} at {date}: {value} has no logarithm.")
        series = np.log(series)
    if name in ("diff", "growth"):
        lag = min(int(argument or 1), len(series))
        return series.diff(lag).iloc[lag:]
    if name in ("scale", "shift"):
        return series * argument if name == "scale" else series + argument
    return series if name == "log" else _residual(step, series)


def _residual(step: _Step, series: pd.Series) -> pd.Series:
    """Subtract the mean or the trend that `step` names."""
    name, argument = step
    for date in series.index[np.isinf(series)][:1]:
        raise DataError(f"Column {series.name!r} is infinite at {date}; make it NaN if missing.")
    degree = {"demean": 0, "standardize": 0, "detrend": int(argument or 1)}.get(name, 1)
    if series.count() < degree + 2 or (name == "standardize" and series.nunique() == 1):
        raise DataError(f"Column {series.name!r} has too few distinct values for {name}.")
    values = series.to_numpy()
    if name.startswith("hp"):
        trend = hodrick_prescott if name == "hp" else one_sided_hodrick_prescott
        return series - trend(values, argument or default_smoothing(series.index))
    residual = series - polynomial_trend(values, degree)
    return residual / residual.std() if name == "standardize" else residual


def _row(index: pd.Index, label: Any, side: Literal["start", "end"]) -> int:
    """Find where a sample's slice starts or stops. A year means its first or last period."""
    if not len(index):
        raise DataError("The data have no rows.")
    if isinstance(index, pd.PeriodIndex):
        wanted = one_period(label, index.freqstr[0]).asfreq(index.freq, how=side)
    elif pd.api.types.is_integer_dtype(index) and re.fullmatch(r"-?\d+", str(label)):
        wanted = int(label)
    else:
        raise DataError(
            f"The data have no PeriodIndex, so {label!r} cannot limit the sample. Give a row's "
            "number, or date the rows with read_data's start= (--start)."
        )
    if not index[0] <= wanted <= index[-1]:
        raise DataError(f"{label} is outside the data, which run from {index[0]} to {index[-1]}.")
    return int(index.searchsorted(wanted, "left" if side == "start" else "right"))


def default_smoothing(index: pd.Index) -> float:
    """Return 1600 for quarters, times the fourth power of the frequency (Ravn and Uhlig, 2002)."""
    frequency = index.freqstr[0] if isinstance(index, pd.PeriodIndex) else "Q"
    return 1600 * (PERIODS_A_YEAR.get(frequency, 4) / 4) ** 4


def polynomial_trend(values: np.ndarray, degree: int) -> np.ndarray:
    """Fit a polynomial in time by least squares, and return it at every date, missing or not."""
    time, seen = np.linspace(-1, 1, len(values)), ~np.isnan(values)
    return np.polyval(np.polyfit(time[seen], values[seen], degree), time)


def hodrick_prescott(values: np.ndarray, smoothing: float) -> np.ndarray:
    """Compute the Hodrick-Prescott trend of a series (Hodrick and Prescott, 1997).

    The trend x minimises sum (y[t] - x[t])^2 + smoothing * sum (x[t] - 2 x[t-1] + x[t-2])^2, where
    the first sum leaves out missing values. So it solves the banded system (W + smoothing D'D) x =
    W y, in which D takes second differences and the diagonal matrix W marks the observed dates.

    Args:
        values: The series y, with NaN where it is missing.
        smoothing: The weight on the second differences.

    Returns:
        The trend at every date.

    Example:
        >>> hodrick_prescott(np.array([1.0, 2.0, np.nan, 4.0]), 1600).round(6)
        array([1., 2., 3., 4.])
    """
    from scipy.linalg import solveh_banded

    # The filter leaves a straight line as it is. Removing one first avoids a loss of precision.
    line, seen = polynomial_trend(values, 1), ~np.isnan(values)
    rows = np.ones(len(values) - 2)
    bands = np.zeros((3, len(values)))
    for offset in range(3):
        products = _SECOND_DIFFERENCE[offset:] * _SECOND_DIFFERENCE[: 3 - offset]
        bands[offset, : len(values) - offset] = smoothing * np.convolve(rows, products)
    bands[0] += seen
    return line + solveh_banded(bands, np.where(seen, values - line, 0), lower=True)


def one_sided_hodrick_prescott(values: np.ndarray, smoothing: float) -> np.ndarray:
    """Compute at each date the last point of the Hodrick-Prescott trend of the data so far.

    This is a forward recursion, as in an information filter. With all earlier points minimised out,
    the objective is x'Qx - 2 b'x in the last two points x of the trend. Each date adds a point and
    eliminates the oldest, and the trend at that date is the last element of Q^-1 b.

    Args:
        values: The series, with NaN where it is missing.
        smoothing: As for `hodrick_prescott`.

    Returns:
        The trend, which equals the first two observations and is NaN where a value is missing.
    """
    trend = values.copy()
    dates = np.flatnonzero(~np.isnan(values))
    penalty = smoothing * np.outer(_SECOND_DIFFERENCE, _SECOND_DIFFERENCE)
    quadratic, linear = np.zeros((2, 2)), np.zeros(2)
    for date in range(dates[0], dates[-1] + 1):
        wide = penalty + np.pad(quadratic, (0, 1))
        gain = wide[1:, 0] / wide[0, 0]
        quadratic = wide[1:, 1:] - np.outer(gain, wide[0, 1:])
        linear = np.array([linear[1], 0]) - gain * linear[0]
        if not np.isnan(values[date]):
            quadratic[1, 1] += 1
            linear[1] += values[date]
            if date > dates[1]:
                trend[date] = np.linalg.solve(quadratic, linear)[1]
    return trend
