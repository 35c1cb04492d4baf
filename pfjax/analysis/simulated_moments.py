"""The moments of any model, from many independent runs that start in its stationary law."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import linalg

from pfjax.analysis.common import domain, spaces
from pfjax.analysis.common.series import Series, track
from pfjax.analysis.exact_moments import Covariances, Stationary
from pfjax.statespace.paths import draw_paths
from pfjax.statespace.space import StateSpace


class Design(NamedTuple):
    runs: int
    periods: int
    burn_in: int
    # The Hodrick-Prescott filter's lambda.
    smoothing: float | None

    @property
    def margin(self) -> int:
        """The periods dropped at each end, past which the filter's end effects are under 1e-4."""
        return 0 if self.smoothing is None else int(14 * self.smoothing**0.25) + 2


def stationary_moments(
    space: StateSpace, series: Series, design: Design, lags: int, key: PRNGKeyArray
) -> Stationary:
    """Moments around the mean of all runs together, so that short runs bring no bias."""

    def run(law: StateSpace) -> tuple[np.ndarray, np.ndarray]:
        length = design.periods + 2 * design.margin
        levels = _surviving(law, series, key, design.runs, length, design.burn_in)
        values = levels if design.smoothing is None else _cycle(levels, design.smoothing)
        values = values[design.margin : length - design.margin]
        return levels.mean(axis=0), values - values.mean(axis=(0, 2), keepdims=True)

    by_shock = [np.mean(run(alone)[1] ** 2, axis=(0, 2)) for alone in _each_alone(space)]
    means, gaps = run(space)
    periods, size, runs = gaps.shape
    cov = np.tensordot(gaps, gaps, axes=([0, 2], [0, 2])) / (periods * runs)
    lagged = [np.mean(gaps[lag:] * gaps[:-lag], axis=(0, 2)) for lag in range(1, lags + 1)]
    second = Covariances(
        cov, np.reshape(lagged, (lags, size)), np.reshape(by_shock, (-1, size)), np.ones(size, bool)
    )
    sd = np.sqrt(np.where(np.diagonal(cov) > 0, np.diagonal(cov), 1.0))
    scores = gaps / sd[:, None]
    squares = scores * scores
    spreads = np.array([means.std(axis=1), sd * squares.mean(axis=0).std(axis=1) / 2])
    return Stationary(
        means.mean(axis=1),
        second,
        np.mean(squares * scores, axis=(0, 2)),
        np.mean(squares * squares, axis=(0, 2)),
        spreads / np.sqrt(runs - 1),
    )


def forecast_error_variances(
    space: StateSpace, series: Series, horizons: Sequence[int], runs: int, key: PRNGKeyArray
) -> Float[np.ndarray, "H m+1 v"]:
    """Variances after a start at rest, with each shock alone and then with all."""
    laws, rows = [*_each_alone(space), space], np.array(horizons, int) - 1
    if not horizons:
        return np.zeros((0, len(laws), len(series.names)))
    parts = [_surviving(law, series, key, runs, max(horizons), 0)[rows] for law in laws]
    return np.stack([part.var(axis=-1) for part in parts], axis=1)


def _each_alone(space: StateSpace) -> list[StateSpace]:
    """The same decision rules with one orthogonal shock drawn, along with its volatility."""
    law, alone = jax.device_get(space.shocks), []
    for shock, mask in enumerate(np.eye(law.size)):
        own = np.array(law.volatility.positions, int) == shock
        parts = jax.device_put((law.root * mask, law.volatility.sd * own))
        alone.append(eqx.tree_at(lambda s: (s.shocks.root, s.shocks.volatility.sd), space, parts))
    return alone


def _surviving(
    space: StateSpace, series: Series, key: PRNGKeyArray, runs: int, periods: int, burn_in: int
) -> Float[np.ndarray, "T v N"]:
    values = np.asarray(_simulate(space, series, key, runs, periods, np.asarray(burn_in)))
    domain.report_strays(domain.strayed(space, series.names, values))
    kept = spaces.survivors(values)
    return values if kept.all() else values[..., kept]


@eqx.filter_jit
def _simulate(
    space: StateSpace, series: Series, key: PRNGKeyArray, runs: int, periods: int, burn_in: Any
) -> Float[Array, "T v N"]:
    start_key, path_key = jax.random.split(key)
    start = spaces.burnt_in(space, start_key, runs, burn_in)
    return track(space, series, draw_paths(space, path_key, *start, periods))


def _cycle(values: Float[np.ndarray, "T v N"], smoothing: float) -> Float[np.ndarray, "T v N"]:
    """The series less the trend that solves `(I + lambda K'K) trend = series`."""
    ones = np.ones(len(values) - 2)
    stencils = [0, 0, 1], [0, -2, -2], [1, 4, 1]
    bands = smoothing * np.array([np.convolve(ones, stencil) for stencil in stencils])
    bands[-1] += 1
    gaps = (values - values[0]).reshape(len(values), -1)
    return (gaps - linalg.solveh_banded(bands, gaps, check_finite=False)).reshape(values.shape)
