"""Dates as a horizontal axis. Years, quarters and months are placed at fractional years."""

import math

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pfjax.report.figures.panels import AS_TEXT, short

_PER_YEAR = {"Y": 1, "Q": 4, "M": 12}
_TICKS = 5


def date_axis(ax: Axes, index: pd.Index) -> np.ndarray:
    """Label the axis, and return each row's position on it."""
    ax.margins(x=0)
    # "Q-DEC" is quarterly. "2Q-DEC" and "min" are not among the frequencies of `_PER_YEAR`.
    if isinstance(index, pd.PeriodIndex) and (unit := index.freqstr.partition("-")[0]) in _PER_YEAR:
        positions = 1970 + index.asi8 / _PER_YEAR[unit]
        if np.ptp(positions) < 4:
            _name_some(ax, positions, index)
        else:
            _whole_numbers(ax)
        return positions
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=2, maxticks=_TICKS + 1)
        ax.xaxis_date()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return dates.date2num(index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index)
    if index.dtype.kind in "iuf":
        if index.dtype.kind != "f":
            _whole_numbers(ax)
        return index.to_numpy(float)
    positions = np.arange(len(index), dtype=float)
    _name_some(ax, positions, index)
    return positions


def _whole_numbers(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(_TICKS, integer=True, steps=[1, 2, 5, 10]))


def _name_some(ax: Axes, positions: np.ndarray, index: pd.Index) -> None:
    """Label a few evenly spaced rows with their own names."""
    step = math.ceil(len(index) / (_TICKS - 1))
    ax.set_xticks(positions[::step], [short(name) for name in index[::step]], **AS_TEXT)
