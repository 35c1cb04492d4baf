"""Checks of a user's table against a model: its columns, its dates and its units."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from pfjax.errors import DataError, ModelError, suggest, warn
from pfjax.runs import programs
from pfjax.statespace.model import Description
from pfjax.statespace.space import Now, StateSpace
from pfjax.statespace.status import Status

# The data's s.d. may differ from the model's by this factor before their units are doubted.
# Starting values can be wrong by a factor of several, and percent against fractions is 100.
_SCALE_RATIO = 20.0
# The means may differ by this many s.d., of the data or of the model, whichever is larger.
_LEVEL_GAP = 12.0
# The size of the simulation behind that comparison, and the fewest values that it needs.
_PATHS, _DATES, _FEWEST_VALUES = 16, 200, 8


def observed_table(data: pd.DataFrame, description: Description) -> pd.DataFrame:
    """Select the observables' columns as floats, in the model's order and under its names."""
    observables = description.observables
    if not observables:
        raise ModelError(f"{description.name} has no observables. Name them, as with `varobs`.")
    if isinstance(data, pd.Series):
        data = data.to_frame(observables[0] if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"The data must be a pandas DataFrame, not {type(data).__name__}. Use read_data(path)."
        )
    if len(data) == 0:
        raise DataError("The data have no rows.")
    _check_dates(data.index)
    table = pd.DataFrame({name: _numbers(data, name) for name in observables}, index=data.index)
    if table.isna().all(axis=None):
        raise DataError("Every cell of the observables is missing.")
    if description.sample.take_logs:
        _refuse(table <= 0, table, "is not positive, and the log-linear model needs its log")
        table = np.log(table)
    return table


def date_labels(index: pd.Index) -> list[str]:
    """Return the name of each row for use in messages."""
    if pd.api.types.is_integer_dtype(index):
        return [f"row {label}" for label in index]
    return [str(label) for label in index]


def _find(name: str, columns: Sequence[object]) -> int:
    """Find the column `name`, or else the one that differs from it only in case or spaces."""
    for key in (str, lambda label: "".join(str(label).split()).casefold()):
        found = [position for position, label in enumerate(columns) if key(label) == key(name)]
        if len(found) == 1:
            return found[0]
        if found:
            labels = ", ".join(repr(columns[position]) for position in found)
            raise DataError(f"The columns {labels} all match the observable {name!r}. Keep one.")
    raise DataError(
        f"The data have no column for the observable {name!r}. " + suggest(name, map(str, columns))
    )


def _numbers(data: pd.DataFrame, name: str) -> np.ndarray:
    """Read the column of the observable `name` as floats, each finite or NaN."""
    column = data.iloc[:, _find(name, data.columns)]
    if column.dtype.kind in "Mmc" or isinstance(column.dtype, pd.PeriodDtype):
        raise DataError(f"The column {name!r} holds {column.dtype}, not real numbers.")
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    cells = column.to_frame(name)
    _refuse((np.isnan(values) & column.notna().to_numpy())[:, None], cells, "is not a number")
    _refuse(np.isinf(values)[:, None], cells, "is infinite; make it NaN if it is missing")
    return values


def _refuse(bad: np.ndarray | pd.DataFrame, table: pd.DataFrame, reason: str) -> None:
    """Raise a `DataError` that names the first value that is `bad`, if there is one."""
    for row, column in np.argwhere(np.asarray(bad))[:1]:
        raise DataError(
            f"Column {table.columns[column]!r} at {date_labels(table.index)[row]}: "
            f"{table.iat[row, column]} {reason}."
        )


def _check_dates(index: pd.Index) -> None:
    """Refuse dates that fall or skip, since a filter takes each row to follow the one before."""
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        for row in np.flatnonzero(np.diff(index.asi8) <= 0)[:1]:
            raise DataError(
                f"The dates must rise, but {index[row + 1]} follows {index[row]}. "
                "Sort the rows, and keep one for each date."
            )
    # Daily series skip weekends and holidays as a matter of course.
    if isinstance(index, pd.PeriodIndex) and index.freqstr[0] in "YAQM":
        for row in np.flatnonzero(np.diff(index.asi8) > index.freq.n)[:1]:
            raise DataError(
                f"The data jump from {index[row]} to {index[row + 1]}. Keep a skipped date as a "
                "row of NaN: data.reindex(pd.period_range(data.index[0], data.index[-1]))."
            )


def warn_of_units(
    space: StateSpace, data: pd.DataFrame, description: Description, *, levels: bool
) -> None:
    """Warn if the data's scale is far from that of samples simulated at the model's own values.

    That catches mistakes such as percent against fractions. With `levels`, it compares means too.
    """
    values = data.to_numpy()[:_DATES]
    diffuse = space.initial.diffuse is not None and space.initial.diffuse.size
    can_simulate = int(space.status) == Status.OK and not (diffuse or space.has_density)
    if not can_simulate or len(values) < _FEWEST_VALUES:
        return
    normal = np.random.default_rng(0).standard_normal
    shocks = normal((len(values), space.shocks.size, 2 * _PATHS))
    starts = normal((space.initial.root.shape[1], _PATHS))
    samples = np.array(programs.call(_samples, space, starts, shocks))
    errors = np.diagonal(np.asarray(space.error_cov), axis1=-2, axis2=-1)
    samples += np.sqrt(np.atleast_2d(errors)[: len(values), :, None]) * normal(samples.shape)
    doubts = []
    for column, name in enumerate(data.columns):
        seen = ~np.isnan(values[:, column])
        if doubt := _doubt(values[seen, column], samples[seen, column], levels):
            doubts.append(f"{name} {doubt}")
    if doubts:
        warn(
            f"The data may be in other units than {description.name} at its own parameter values: "
            f"{'; '.join(doubts)}. Check percent against fractions, logs against levels, and "
            "whether the data should be demeaned."
        )


@jax.jit
def _samples(space: StateSpace, starts: Array, draws: Array) -> Float[Array, "T p N"]:
    """Simulate half of the paths from rest, and half from the initial law, which may be wide."""
    drawn = space.initial.mean[:, None] + space.initial.root @ starts
    volatility = jnp.zeros((len(space.shocks.volatility.positions), draws.shape[2]))

    def step(state: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
        period, shocks = space.given(state, Now(date[0], volatility)), space.shocks.root @ date[1]
        return period.transition(shocks), period.observe(shocks)

    first = jnp.concatenate([jnp.broadcast_to(space.rest[:, None], drawn.shape), drawn], axis=1)
    return jax.lax.scan(step, first, (jnp.arange(len(draws)), draws))[1]


def _doubt(series: np.ndarray, simulated: Float[np.ndarray, "T N"], levels: bool) -> str | None:
    """Say how a series' s.d. or mean is at odds with the simulated paths, or return None."""
    if len(series) < _FEWEST_VALUES or not np.all(np.abs(simulated) < 1e30):
        return None
    sd, model_sd = series.std(), float(np.median(simulated[:, :_PATHS].std(axis=0)))
    if model_sd > 0 and not 1 / _SCALE_RATIO < sd / model_sd < _SCALE_RATIO:
        return f"has the s.d. {sd:.3g}, against {model_sd:.3g} in the model"
    means = simulated[:, _PATHS:].mean(axis=0)
    if levels and abs(series.mean() - means.mean()) > _LEVEL_GAP * max(sd, model_sd, means.std()):
        return f"has the mean {series.mean():.3g}, against {means.mean():.3g} in the model"
    return None
