"""Row labels for results: numbered periods, the dates after a sample, and a date's position."""

from typing import Any

import numpy as np
import pandas as pd

from pfjax.errors import DataError


def counted(periods: int, name: str = "period") -> pd.Index:
    return pd.RangeIndex(1, periods + 1, name=name)


def following(index: pd.Index, periods: int) -> pd.Index:
    """Continue an index for `periods` rows, or label them `+1`, `+2`, ... if it is irregular."""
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
    """Find the position of a date, which may be given as text. `argument` names it in the error."""
    try:
        rows = np.atleast_1d(np.arange(len(index))[index.get_loc(date)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        rows = np.flatnonzero(index.astype(str) == str(date))
    if len(rows) != 1:
        raise DataError(f"{argument}: {date!r} is not one of the dates {index[0]} to {index[-1]}.")
    return int(rows[0])
