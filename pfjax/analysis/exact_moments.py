"""The moments of a linear Gaussian model, in closed form or from its spectrum."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pfjax.analysis.common.linearised import Linearised, lyapunov

_FREQUENCIES = [256 * 2**doubling for doubling in range(8)]
_SPECTRAL_TOLERANCE = 1e-8
_BLOCK = 128


class Covariances(NamedTuple):
    """Second moments. A shock's part is the variance with that shock alone."""

    cov: Float[np.ndarray, "v v"]
    lagged: Float[np.ndarray, "lags v"]
    by_shock: Float[np.ndarray, "m v"]
    # The series for which they exist. The others' entries mean nothing.
    finite: Bool[np.ndarray, " v"]


class Stationary(NamedTuple):
    mean: Float[np.ndarray, " v"]
    second: Covariances
    skewness: Float[np.ndarray, " v"]
    kurtosis: Float[np.ndarray, " v"]
    # The Monte Carlo errors of the mean and of the s.d., if they are simulated.
    stderr: Float[np.ndarray, "2 v"] | None


def mean(system: Linearised) -> Float[np.ndarray, " v"]:
    part, stationary = system.stationary_part()
    state = np.linalg.solve(np.eye(len(part.A)) - part.A, part.drift)
    return np.where(stationary, part.level + part.C @ state, np.nan)


def covariances(system: Linearised, root: Float[np.ndarray, "m m"], lags: int) -> Covariances:
    part, stationary = system.stationary_part()
    A, B, C, D = part.A, part.B @ root, part.C, part.D @ root
    state_covs = lyapunov(A, np.einsum("ij,kj->jik", B, B))
    by_shock = np.sum((C @ state_covs) * C, axis=-1) + D.T**2
    state_cov = state_covs.sum(axis=0)
    # Cov(s[t + lag - 1], x[t]).
    cross = A @ state_cov @ C.T + B @ D.T
    lagged = np.empty((lags, len(C)))
    for lag in range(lags):
        lagged[lag], cross = np.sum(C * cross.T, axis=1), A @ cross
    return Covariances(C @ state_cov @ C.T + D @ D.T, lagged, by_shock, stationary)


def cyclical_covariances(
    system: Linearised, root: Float[np.ndarray, "m m"], lags: int, smoothing: float
) -> Covariances:
    """Those of the Hodrick-Prescott cycle, on a grid of frequencies refined until they settle.

    The filter's gain is zero at frequency zero, so a series with a unit root has them too.
    """
    part, stationary = system.stationary_part()
    if stationary.all():
        system = part
    previous = np.full((len(system.C), len(system.C)), np.inf)
    for count in _FREQUENCIES:
        result = _integrate(system, root, lags, smoothing, max(count, 4 * lags))
        variances = np.diagonal(result.cov)
        change = np.abs(variances - np.diagonal(previous))
        settled = change <= _SPECTRAL_TOLERANCE * variances + 1e-24 * np.median(variances)
        if settled.all():
            break
        previous = result.cov
    explosive = np.abs(np.linalg.eigvals(system.A)).max(initial=0.0) > 1 + 1e-4
    return result._replace(finite=settled & stationary if explosive else settled)


def forecast_error_variances(
    system: Linearised, root: Float[np.ndarray, "m m"], horizons: Sequence[int]
) -> Float[np.ndarray, "H m v"]:
    """Each shock's part at each horizon, where 1 is the period of impact."""
    state, total = system.B @ root, (system.D @ root) ** 2
    totals = {}
    for horizon in range(1, max(horizons, default=0) + 1):
        if horizon in horizons:
            totals[horizon] = total.T
        total, state = total + (system.C @ state) ** 2, system.A @ state
    return np.reshape([totals[horizon] for horizon in horizons], (len(horizons), *total.T.shape))


def _integrate(
    system: Linearised, root: Float[np.ndarray, "m m"], lags: int, smoothing: float, count: int
) -> Covariances:
    size = len(system.C)
    cov, lagged, by_shock = np.zeros((size, size)), np.zeros((lags, size)), np.zeros((size, 1))
    for frequencies, transfer in _transfer(system, root, count):
        # King and Rebelo (1993).
        penalty = 4 * smoothing * (1 - np.cos(frequencies)) ** 2
        cycle = transfer * (penalty / (1 + penalty))[:, None, None] / np.sqrt(count)
        power = np.abs(cycle) ** 2
        cov += np.tensordot(cycle, cycle.conj(), axes=([0, 2], [0, 2])).real
        lagged += np.cos(np.outer(np.arange(1, lags + 1), frequencies)) @ power.sum(axis=2)
        by_shock = by_shock + power.sum(axis=0)
    return Covariances(cov, lagged, by_shock.T, np.ones(size, bool))


def _transfer(
    system: Linearised, root: Float[np.ndarray, "m m"], count: int
) -> Iterator[tuple[Float[np.ndarray, " F"], np.ndarray]]:
    """`D + C (zI - A)^-1 B` at the midpoints of `count` steps from 0 to pi, a block at a time."""
    grid = np.pi * (np.arange(count) + 0.5) / count
    for frequencies in np.array_split(grid, count // _BLOCK):
        shifted = np.exp(1j * frequencies)[:, None, None] * np.eye(len(system.A)) - system.A
        yield frequencies, (system.D + system.C @ np.linalg.solve(shifted, system.B[None])) @ root
