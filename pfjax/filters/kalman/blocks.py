"""The likelihood from a proper start, several dates at a time.

Given `s[t-1]`, the next few dates' cells and the state after them are one Gaussian vector. A block
of dates is thus one period of a larger filter, which is exact and takes fewer, larger products.
One Cholesky factor conditions on its cells in turn, so each keeps its own term.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pfjax.filters.base import LOG_2PI, Data
from pfjax.filters.kalman import forward
from pfjax.filters.kalman.update import SINGULAR, Map
from pfjax.statespace.space import LinearSpace

# Past this many cells, or as many as states, a block's factor costs more than its fewer steps save.
_CELLS = 32
# An explosive root's variance grows over a block before the data cut it, which costs digits.
_MOST_DATES = 8

# A mean and a covariance.
Law = tuple[Float[Array, " k"], Float[Array, "k k"]]


class _BlockData(NamedTuple):
    values: Float[Array, " cells"]
    seen: Bool[Array, " cells"]
    # Seen, and after the presample.
    scored: Bool[Array, " cells"]
    # A variance below this is rounding error.
    floor: Float[Array, " cells"]


def sweep(space: LinearSpace, y: Data, presample: int) -> tuple[Float[Array, ""], Law]:
    """Filter block by block.

    Returns:
        The log-likelihood after the presample, which is `-inf` if a cell is singular, and the
        state's law after the last block.
    """
    dates = dates_for(y.shape, 0 if varies(space) else len(space.rest))
    (values, seen), start = in_blocks(space, y, dates), forward.start(space)
    if varies(space):
        maps = each_block(space, dates, len(seen))
    else:
        maps = repeated(period(space, jnp.array(0)), dates)
    return run(maps, (start.mean, start.cov), values, seen, presample * y.shape[1])


def run(
    maps: Map,
    start: Law,
    values: Float[Array, "blocks cells"],
    seen: Bool[Array, "blocks cells"],
    unscored: int,
) -> tuple[Float[Array, ""], Law]:
    """Do the work of `sweep`, given one map for all blocks or one for each."""
    scored = seen & (jnp.arange(seen.size) >= unscored).reshape(seen.shape)
    size = maps.loading**2 @ jnp.diagonal(start[1]) + jnp.diagonal(maps.noise, axis1=-2, axis2=-1)
    floor = jnp.broadcast_to(SINGULAR * size[..., : seen.shape[1]], seen.shape)
    # Transposed once, since XLA's product with a transposed right side is up to four times slower.
    matrices = *maps, maps.loading.mT

    def step(law: Law, data: tuple[_BlockData, tuple | None]) -> tuple[Law, Array]:
        (mean, cov), (cells, own) = law, data
        constant, loading, noise, transposed = own or matrices
        return _condition((constant + loading @ mean, loading @ cov @ transposed + noise), cells)

    cells = _BlockData(values, seen, scored, jax.lax.stop_gradient(floor))
    law, terms = jax.lax.scan(step, start, (cells, matrices if maps.loading.ndim > 2 else None))
    return jnp.sum(terms), law


def dates_for(shape: tuple[int, ...], states: int) -> int:
    """Choose the dates in a block, for data of this shape. It is a power of two, for `repeated`."""
    most = min(max(_CELLS, states) // shape[1], _MOST_DATES, shape[0])
    return 1 << max(most.bit_length() - 1, 0)


def varies(space: LinearSpace) -> bool:
    """Say whether the dates differ in more than the measurement's constant."""
    dynamics, measurement = space.dynamics, space.measurement
    matrices = dynamics.state, dynamics.shocks, measurement.state, measurement.shocks
    return (
        any(matrix.ndim > 2 for matrix in (*matrices, space.error_cov))
        or dynamics.constant.ndim > 1
        or dynamics.trend is not None
        or space.shocks.scale is not None
    )


def in_blocks(
    space: LinearSpace, y: Data, dates: int
) -> tuple[Float[Array, "blocks cells"], Bool[Array, "blocks cells"]]:
    """Cut the data, less the measurement's constants, into blocks, and mark the observed cells.

    The last block is filled with missing cells.
    """
    seen = ~jnp.isnan(y)
    constants = jax.vmap(lambda t: space.measurement.at(t).constant)(jnp.arange(len(y)))
    return cut(jnp.where(seen, y, 0.0) - constants, dates), cut(seen, dates)


def cut(array: Array, dates: int) -> Array:
    """Put each block's dates side by side in one row, and fill the last block with zeros."""
    return jnp.pad(array, ((0, -len(array) % dates), (0, 0))).reshape(-1, dates * array.shape[1])


def repeated(rows: Map, dates: int) -> Map:
    """Build the map from the state to a block's cells and last state, if all dates are alike."""
    for _ in range(dates.bit_length() - 1):
        rows = _join(rows, rows)
    return rows


def each_block(space: LinearSpace, dates: int, count: int) -> Map:
    """Build that map for each of the first `count` blocks, if the dates differ."""
    rows = jax.vmap(lambda t: period(space, t))(jnp.arange(count * dates))
    for _ in range(dates.bit_length() - 1):
        rows = jax.vmap(_join)(Map(*(a[::2] for a in rows)), Map(*(a[1::2] for a in rows)))
    return rows


def period(space: LinearSpace, t: Array) -> Map:
    """Return one date's map without the measurement's constant, which `in_blocks` removes."""
    centred = jnp.zeros(space.error_cov.shape[-1])
    measurement = dataclasses.replace(space.measurement, constant=centred, trend=None)
    return forward.period(dataclasses.replace(space, measurement=measurement), t)


def _join(first: Map, second: Map) -> Map:
    """Join two successive blocks into one: the cells of `first`, and then the rows of `second`."""
    cells = len(first.loading) - first.loading.shape[1]
    cross = second.loading @ first.noise[cells:]
    later = cross[:, cells:] @ second.loading.T + second.noise
    constant = second.constant + second.loading @ first.constant[cells:]
    return Map(
        jnp.concatenate([first.constant[:cells], constant]),
        jnp.concatenate([first.loading[:cells], second.loading @ first.loading[cells:]]),
        jnp.block([[first.noise[:cells, :cells], cross[:, :cells].T], [cross[:, :cells], later]]),
    )


@jax.custom_jvp
def _condition(joint: Law, cells: _BlockData) -> tuple[Law, Float[Array, ""]]:
    """Condition the state on a block's cells, and sum the log-densities of the scored ones."""
    return _whiten(joint, cells, jnp.zeros((0, len(cells.seen))))[0]


def _whiten(
    joint: Law, cells: _BlockData, further: Array
) -> tuple[tuple[Law, Array], Array, Array]:
    """Do the work of `_condition` with a Cholesky factor of the cells' covariance.

    Returns:
        Its result; the state's covariance with the whitened cells, above those cells' values; and
        `further` times the transposed inverse of the factor.
    """
    (mean, cov), seen = joint, cells.seen
    count, states = len(seen), len(mean) - len(seen)
    # A missing cell becomes an independent standard normal that is observed at zero.
    own = jnp.where(seen & seen[:, None], cov[:count, :count], jnp.eye(count))
    factor = jax.lax.linalg.cholesky(own, symmetrize_input=False)
    sides = jnp.vstack([cov[count:, :count], cells.values - mean[:count], further]) * seen
    whitened = jax.lax.linalg.triangular_solve(factor, sides, lower=True, transpose_a=True)
    explained = whitened[:states] @ whitened[: states + 1].T
    left = cov[count:, count:] - explained[:, :states]
    law = mean[count:] + explained[:, states], (left + left.T) / 2
    sds, residuals = jnp.diagonal(factor), whitened[states]
    terms = jnp.where(cells.scored, -(LOG_2PI + residuals**2) / 2 - jnp.log(sds), 0.0)
    term = jnp.sum(jnp.where(~seen | (sds**2 > cells.floor), terms, -jnp.inf))
    return (law, term), whitened[: states + 1], whitened[states + 1 :]


@_condition.defjvp
def _condition_jvp(primals: tuple[Law, _BlockData], tangents: tuple[Law, _BlockData]) -> tuple:
    """Differentiate by products with the gain, which cost less than a factor's derivative."""
    (joint, cells), ((d_mean, d_cov), d_cells) = primals, tangents
    count, states = len(cells.seen), len(joint[0]) - len(cells.seen)
    result, whitened, inverse = _whiten(joint, cells, jnp.eye(count))
    solved = whitened @ inverse.T
    kept, score = jnp.hstack([-solved[:states], jnp.eye(states)]), solved[states]
    scored_inverse = inverse * cells.scored
    scored_score = scored_inverse @ whitened[states]
    curvature = jnp.outer(scored_score, 2 * score - scored_score) - scored_inverse @ inverse.T
    d_mean, d_cov = d_mean - jnp.pad(d_cells.values, (0, states)), (d_cov + d_cov.T) / 2
    moved = kept @ d_cov
    d_law = kept @ d_mean + moved[:, :count] @ score, moved @ kept.T
    d_term = scored_score @ d_mean[:count] + jnp.sum(curvature * d_cov[:count, :count]) / 2
    return result, (d_law, d_term)
