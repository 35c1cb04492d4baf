"""Stochastic singularity: finding the series that a model makes exact functions of one another.

This serves error messages, so it runs in NumPy and is never compiled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from pfjax.errors import ModelError, warn
from pfjax.filters.base import Data
from pfjax.filters.kalman.update import SINGULAR
from pfjax.statespace.model import Description
from pfjax.statespace.space import LinearSpace
from pfjax.statespace.status import Status

# A series with less than this share of the largest part in a dependence is not named.
_INVOLVED = 1e-6
# The rounding error of a variance that is computed from its root.
_ZERO = 1e-24


class _Dependence(NamedTuple):
    """The first cell whose value the earlier cells fix.

    Attributes:
        date, series: The cell's row and column.
        others: The series on which it depends.
        lagged: Whether it depends on earlier dates.
        exact: Whether its variance is zero, and not merely lost in rounding.
    """

    date: int
    series: int
    others: list[int]
    lagged: bool
    exact: bool


def check(space: LinearSpace, y: Data, description: Description) -> None:
    """Refuse a model that is singular at its own values, or warn if other values may cure it."""
    if int(space.status) != Status.OK:
        return
    # With constant matrices and no gaps, a dependence shows once the state has been learnt.
    found = _first_dependence(space, np.asarray(y)[: len(space.initial.mean) + 8], SINGULAR)
    if found is None:
        return
    message = _message(space, found, description, f"row {found.date + 1} of the data")
    estimated = {*description.priors, *description.bounds, *description.start}
    cures = [
        name
        for name, value in description.params.items()
        if value == 0 and (name in estimated or name.startswith("stderr_"))
    ]
    if not cures:
        raise ModelError(message)
    warn(f"{message} This is at the model's own values, where these are zero: {', '.join(cures)}.")


def explain(space: LinearSpace, y: Data, description: Description, dates: Sequence[str]) -> str:
    """Say why the log-likelihood is `-inf` at a point where the model has a solution."""
    # The filter's own rounding can fail a cell that is a little above its tolerance.
    found = _first_dependence(space, np.asarray(y), 1e3 * SINGULAR)
    if found is None:
        return (
            f"The likelihood of {description.name} overflows at this point. Look for an explosive "
            "root, or for data in units far from the model's."
        )
    return _message(space, found, description, dates[found.date])


def _message(space: LinearSpace, found: _Dependence, description: Description, date: str) -> str:
    names = description.observables
    others = ", ".join(repr(names[other]) for other in found.others)
    if not others:
        cause = f"no shock or measurement error moves {names[found.series]!r}"
    else:
        when = " up to that date" if found.lagged else ""
        cause = f"{names[found.series]!r} is an exact function of {others}{when}"
    shock_root, error_root = _roots(jax.device_get(space), found.date)
    shocks, errors = (int(root.any(axis=1).sum()) for root in (shock_root, error_root))
    if shocks + errors < len(names):
        cause += (
            f". There are too few shocks ({shocks}) and measurement errors ({errors}) with a "
            f"positive variance for {len(names)} observables"
        )
    elif not found.exact:
        cause += (
            ", to within rounding. Some variances are too far apart: if that of the start is "
            "huge, use init='diffuse'"
        )
    return (
        f"Stochastic singularity in {description.name}: at {date}, {cause}. Add a measurement "
        "error or a shock, or observe fewer series."
    )


def _first_dependence(space: LinearSpace, y: np.ndarray, tolerance: float) -> _Dependence | None:
    """Find the first cell whose variance, given the earlier cells, is within `tolerance` of zero.

    It runs a square-root filter, which tells zero from small with twice as many digits.
    """
    space, series = jax.device_get(space), y.shape[1]
    root = _start_root(space)
    state_size = np.sum(root**2, axis=1)
    history: list[tuple[np.ndarray, list]] = []
    for date, row in enumerate(y):
        loading, noise = _period(space, date)
        joint = np.hstack([loading @ root, noise])
        size = loading**2 @ state_size + np.sum(noise**2, axis=1)
        if not np.isfinite(size).all() or not np.isfinite(joint).all():
            return None
        history.append((loading, []))
        for cell in np.flatnonzero(~np.isnan(row)):
            variance = joint[cell] @ joint[cell]
            if variance <= tolerance * size[cell]:
                others, lagged = _trace_back(history, int(cell), series)
                return _Dependence(date, int(cell), others, lagged, variance <= _ZERO * size[cell])
            gain = joint @ joint[cell] / variance
            history[-1][1].append((cell, gain, np.sqrt(size[cell])))
            joint = joint - np.outer(gain, joint[cell])
        root = np.transpose(np.linalg.qr(joint[series:].T, mode="r"))
        state_size = np.maximum(state_size, np.sum(noise[series:] ** 2, axis=1))
    return None


def _trace_back(
    history: list[tuple[np.ndarray, list]], fixed: int, series: int
) -> tuple[list[int], bool]:
    """Find the series that forecast a fixed cell, and whether lags do, by undoing the updates."""
    parts = np.zeros((len(history), series))
    weights = np.eye(len(history[-1][0]))[fixed]
    for date, (loading, cells) in reversed(list(enumerate(history))):
        for cell, gain, size in reversed(cells):
            coefficient = weights @ gain
            weights[cell] -= coefficient
            parts[date, cell] = abs(coefficient) * size
        weights = np.pad(weights @ loading, (series, 0))
    involved = parts > _INVOLVED * parts.max()
    others = np.flatnonzero(involved.any(axis=0)).tolist()
    return others, bool(involved[:-1].any())


def _start_root(space: LinearSpace) -> np.ndarray:
    """Return a root of the start's covariance, with diffuse directions as large as the shocks.

    Any positive variance in those directions makes the same cells dependent.
    """
    initial = space.initial
    if initial.diffuse is None:
        return np.asarray(initial.root)
    size = np.abs(_period(space, 0)[1]).max(initial=0.0) or 1.0
    return np.hstack([initial.root, size * np.asarray(initial.diffuse)])


def _period(space: LinearSpace, date: int) -> tuple[np.ndarray, np.ndarray]:
    """Return how `(y[t], s[t])` loads on `s[t-1]`, and on the standardised shocks and errors."""
    parts = space.measurement, space.dynamics
    shock_root, error_root = _roots(space, date)
    loading = np.vstack([_at(part.state, date) for part in parts])
    shocks = np.vstack([_at(part.shocks, date) for part in parts]) @ shock_root
    return loading, np.hstack([shocks, np.pad(error_root, ((0, loading.shape[1]), (0, 0)))])


def _roots(space: LinearSpace, date: int) -> tuple[np.ndarray, np.ndarray]:
    """Return roots of the shocks' and the errors' covariances."""
    law, error_cov = space.shocks, _at(space.error_cov, date)
    scale = 1.0 if law.scale is None or date >= len(law.scale) else law.scale[date, :, None]
    sds = np.sqrt(np.diagonal(error_cov))
    divisors = np.where(sds > 0, sds, 1.0)
    values, vectors = np.linalg.eigh(error_cov / np.outer(divisors, divisors))
    error_root = sds[:, None] * vectors * np.sqrt(np.where(values > SINGULAR, values, 0.0))
    return np.asarray(scale * law.root), error_root


def _at(matrix: Float[Array, "*dates rows columns"], date: int) -> np.ndarray:
    return np.asarray(matrix if matrix.ndim == 2 else matrix[date])
