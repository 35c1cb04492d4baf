"""The labels of the rows of results: periods, later dates, and the row of a date."""

from typing import Any

import numpy as np
import pandas as pd

from pfjax.errors import DataError


def counted(periods: int, name: str = "period") -> pd.Index:
    return pd.RangeIndex(1, periods + 1, name=name)


def following(index: pd.Index, periods: int) -> pd.Index:
    """The labels after the last of `index`, or `+1`, `+2`, ... where they follow no rule."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=periods, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        frequency = index.freq or (pd.infer_freq(index) if len(index) > 2 else None)
        if frequency is not None:
            dates = pd.date_range(index[-1], periods=periods + 1, freq=frequency, name=index.name)
            return dates[1:]
    if pd.api.types.is_numeric_dtype(index):
        steps = np.diff(index) if len(index) > 1 else np.ones(1, int)
        if steps[0] > 0 and np.allclose(steps, steps[0]):
            return pd.Index(index[-1] + steps[0] * np.arange(1, periods + 1), name=index.name)
    return pd.Index([f"+{ahead}" for ahead in range(1, periods + 1)], name=index.name)


def row_of(date: Any, index: pd.Index, argument: str) -> int:
    """The position of one date, which may be written as text."""
    try:
        rows = np.atleast_1d(np.arange(len(index))[index.get_loc(date)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        rows = np.flatnonzero(index.astype(str) == str(date))
    if len(rows) != 1:
        raise DataError(f"{argument}: {date!r} is not one of the dates {index[0]} to {index[-1]}.")
    return int(rows[0])
