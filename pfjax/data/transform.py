"""From published series to a model's observables: logs, growth rates, trends, and a sample.

Trends through a series that may have missing cells.
"""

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


def usual_smoothing(index: pd.Index) -> float:
    """1600 for quarters, scaled by the fourth power of the frequency (Ravn and Uhlig, 2002)."""
    frequency = index.freqstr[0] if isinstance(index, pd.PeriodIndex) else "Q"
    return 1600 * (PERIODS_A_YEAR.get(frequency, 4) / 4) ** 4


def polynomial(values: np.ndarray, degree: int) -> np.ndarray:
    time, seen = np.linspace(-1, 1, len(values)), ~np.isnan(values)
    return np.polyval(np.polyfit(time[seen], values[seen], degree), time)


def hodrick_prescott(values: np.ndarray, smoothing: float) -> np.ndarray:
    """The minimum of `sum((values - trend)**2) + smoothing * sum(diff(trend, 2)**2)`."""
    from scipy.linalg import solveh_banded

    # A line passes through the filter, and taking it out first keeps digits at high smoothing.
    line, seen = polynomial(values, 1), ~np.isnan(values)
    rows = np.ones(len(values) - 2)
    bands = np.zeros((3, len(values)))
    for offset in range(3):
        products = _SECOND_DIFFERENCE[offset:] * _SECOND_DIFFERENCE[: 3 - offset]
        bands[offset, : len(values) - offset] = smoothing * np.convolve(rows, products)
    bands[0] += seen
    return line + solveh_banded(bands, np.where(seen, values - line, 0), lower=True)


def one_sided_hodrick_prescott(values: np.ndarray, smoothing: float) -> np.ndarray:
    """At each date, the end of the Hodrick-Prescott trend through the data up to that date.

    The objective so far is a quadratic in the last two points of the trend. Each date adds a point,
    and minimises over the oldest.
    """
    trend = values.copy()
    dates = np.flatnonzero(~np.isnan(values))
    penalty = smoothing * np.outer(_SECOND_DIFFERENCE, _SECOND_DIFFERENCE)
    curvature, slope = np.zeros((2, 2)), np.zeros(2)
    for date in range(dates[0], dates[-1] + 1):
        wide = penalty + np.pad(curvature, (0, 1))
        gain = wide[1:, 0] / wide[0, 0]
        curvature = wide[1:, 1:] - np.outer(gain, wide[0, 1:])
        slope = np.array([slope[1], 0]) - gain * slope[0]
        if not np.isnan(values[date]):
            curvature[1, 1] += 1
            slope[1] += values[date]
            if date > dates[1]:
                trend[date] = np.linalg.solve(curvature, slope)[1]
    return trend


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
    """`data` over a sample, with each series put through its steps in order.

    Differences reach back before the sample where they can. Means and trends are fitted over the
    sample alone, around any missing cells.

    Args:
        steps: Such as "log, hp", for all series; or a dict from some series' names to their steps.
            log: the natural logarithm.
            diff, growth: the change, or that of the log. diff(4) is over four periods.
            scale(100), shift(-1): times a number, or plus one.
            demean, standardize: less the mean; and also over the standard deviation.
            detrend: less a linear trend. detrend(2) is quadratic.
            hp, hp_one_sided: less the Hodrick-Prescott trend. The smoothing is 1600 for quarters
                and scales with the frequency; hp(100) sets it.
        first: The sample's first date, or its first row's label. By default, the first at which
            every difference exists.
        last: The sample's last date or label.
        frequency: A lower frequency, to which complete periods are averaged before all else.
    """
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"transform takes a DataFrame, not {type(data).__name__}.")
    data = _as_floats(data if frequency is None else _averaged(data, frequency))
    recipes = _recipes(steps, [str(name) for name in data.columns])
    start = (
        max(map(_lags, recipes), default=0) if first is None else _row(data.index, first, "start")
    )
    stop = len(data) if last is None else _row(data.index, last, "end") + 1
    if start >= stop:
        raise DataError("The sample has no rows. Its first date must not come after its last.")
    result = data.iloc[start:stop].copy()
    for column, recipe in enumerate(recipes):
        series = data.iloc[max(start - _lags(recipe), 0) : stop, column]
        for step in recipe:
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
    if not isinstance(data.index, pd.PeriodIndex) or frequency not in ("Y", "Q", "M"):
        raise DataError("Averages need dated data, and the frequency Y, Q or M.")
    own = PERIODS_A_YEAR[data.index.freqstr[0]]
    size = own / PERIODS_A_YEAR[frequency]
    if size < 1:
        raise DataError(f"The data cannot be averaged to the higher frequency {frequency}.")
    groups = _as_floats(data).groupby(data.index.asfreq(frequency))
    # Days and weeks have holidays, so a period with most of its working days counts as complete.
    return groups.mean().where(groups.count() >= (size if own <= 12 else 0.55 * size))


def _recipes(steps: Steps | Mapping[str, Steps], names: list[str]) -> list[list[_Step]]:
    if not isinstance(steps, Mapping):
        return [_parse(steps)] * len(names)
    given = dict(zip(choose(names, list(steps)), steps.values(), strict=True))
    return [_parse(given.get(column, ())) for column in range(len(names))]


def _parse(steps: Steps) -> list[_Step]:
    words = (steps if isinstance(steps, str) else ",".join(map(str, steps))).split(",")
    return [_step(word.strip()) for word in words if word.strip()]


def _step(word: str) -> _Step:
    # A colon spares the quotes that a shell needs around parentheses.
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


def _lags(recipe: list[_Step]) -> int:
    return sum(int(step.argument or 1) for step in recipe if step.name in ("diff", "growth"))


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
    name, argument = step
    for date in series.index[np.isinf(series)][:1]:
        raise DataError(f"Column {series.name!r} is infinite at {date}; make it NaN if missing.")
    degree = (
        0 if name in ("demean", "standardize") else int(argument or 1) if name == "detrend" else 1
    )
    if series.count() < degree + 2 or (name == "standardize" and series.nunique() == 1):
        raise DataError(f"Column {series.name!r} has too few distinct values for {name}.")
    values = series.to_numpy()
    if name.startswith("hp"):
        trend = hodrick_prescott if name == "hp" else one_sided_hodrick_prescott
        return series - trend(values, argument or usual_smoothing(series.index))
    residual = series - polynomial(values, degree)
    return residual / residual.std() if name == "standardize" else residual


def _row(index: pd.Index, label: Any, side: Literal["start", "end"]) -> int:
    """The position of a sample's limit. A year stands for its first or its last period."""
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
    if side == "start":
        return int(index.searchsorted(wanted))
    return int(index.searchsorted(wanted, side="right")) - 1
