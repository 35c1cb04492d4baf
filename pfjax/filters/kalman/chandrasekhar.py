"""The likelihood of a model with many states from its stationary start, with gaps in the data.

From that start, the state's covariance changes from one date to the next by a matrix of low rank.
The Chandrasekhar recursions (Morf, Sidhu and Kailath, 1974; Herbst, 2015) carry only that change,
as `columns @ weights @ columns.T`, so no product is cubic in the number of states.

Before the first date no series is observed. Whenever one enters or leaves the data, the rank of the
change rises by one, and that switch takes the next free column. There is a column for each series
to enter, and a few more for gaps. The last dates have another for each to leave, at a ragged edge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.filters.base import LOG_2PI
from pfjax.filters.kalman.invariant import EDGE, Invariant, Seen
from pfjax.filters.kalman.products import times, transposed
from pfjax.filters.kalman.update import Map

# With fewer states, in all or for each series, the other methods are as fast.
_LEAST_STATES, _STATES_A_SERIES = 64, 4
# Rounding errors do not die out here, so a forecast's variance may be only this many times below
# its series' own. The error grows as the square of that ratio, and is then about 1e-7.
_MAGNIFICATION = 1e4


class _Carry(NamedTuple):
    """What is known before a date.

    Attributes:
        columns, weights: The state's mean in the first column, which has no weight, and the last
            change in its covariance. The rows of the cells are only there to spare a copy.
        cov: The last date's covariance of its cells and its state with its cells.
        precision: The inverse of the covariance of that date's observed cells, and zero elsewhere.
    """

    columns: Float[Array, "p+n 1+r"]
    weights: Float[Array, "1+r 1+r"]
    cov: Float[Array, "p+n p"]
    precision: Float[Array, "p p"]


def applies(states: int, series: int) -> bool:
    """Say whether the model is large enough. Its start must be stationary."""
    return states >= max(_LEAST_STATES, _STATES_A_SERIES * series)


def suits(seen: Seen, presample: int) -> Bool[Array, ""]:
    """Say whether the series enter and leave the data seldom enough."""
    switches = jnp.sum(jnp.diff(seen, axis=0, prepend=False), axis=1)
    early, late = _ranks(seen.shape[1])
    return (jnp.sum(switches[:-EDGE]) <= early) & (jnp.sum(switches) <= late)


def _ranks(series: int) -> tuple[int, int]:
    """Give the number of columns before the ragged edge, and within it."""
    return series + series // 4, 2 * series + series // 4


def log_likelihood(
    model: Invariant, seen: Seen, presample: int
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Compute the log-likelihood of data that it `suits`, and say whether it is accurate."""
    rows, values, count = model.rows, model.values, seen.shape[1]
    switches = jnp.diff(seen, axis=0, prepend=False)
    slots = jnp.where(switches, jnp.cumsum(switches).reshape(seen.shape), -1)
    # The first row of the columns is one for the mean and else zero, so it brings the constant.
    loading = jnp.hstack([jnp.pad(rows.constant[:, None], ((0, 0), (0, count - 1))), rows.loading])
    turned, on_top = transposed(loading), np.arange(len(loading)) == 0

    def step(last: _Carry, date: tuple[Array, ...]) -> tuple[_Carry, tuple[Array, Array]]:
        (values, seen, slots), size = date, len(last.weights)
        is_mean = np.arange(size) == 0
        moved = times(loading, last.columns, turned)
        effects = last.weights @ moved[:count].T
        cov = last.cov + times(moved, effects)
        precision, log_det, sds = _inverse(cov[:count], seen)
        gaps = values[:, None] * is_mean - moved[:count]
        combined = precision @ gaps
        term = -(jnp.sum(gaps * combined * is_mean) + log_det) / 2
        weights = last.weights + effects @ last.precision @ effects.T
        combined, weights = jax.lax.cond(
            jnp.any(slots >= 0),
            jax.checkpoint(_switched),
            lambda *given: given[:2],
            *(combined, weights, cov[:count], gaps, seen, slots),
        )
        columns = jnp.where(on_top[:, None], is_mean, moved + times(cov, combined))
        return _Carry(columns, (weights + weights.T) / 2, cov, precision), (term, sds)

    cov = rows.loading @ (model.cov @ rows.loading[:count].T) + rows.noise[:, :count]
    mean = jnp.append(on_top[:count], model.mean)
    last, parts = _Carry(mean[:, None], jnp.zeros((1, 1)), cov, jnp.zeros((count, count))), []
    for rank, dates in zip(_ranks(count), (slice(-EDGE), slice(-EDGE, None)), strict=True):
        more = (0, 1 + rank - len(last.weights))
        columns, weights = jnp.pad(last.columns, ((0, 0), more)), jnp.pad(last.weights, more)
        inputs = tuple(part[dates] for part in (values, seen, slots))
        last, found = jax.lax.scan(step, last._replace(columns=columns, weights=weights), inputs)
        parts.append(found)
    terms, sds = map(jnp.concatenate, zip(*parts, strict=True))
    precise = jnp.all(~seen | (_MAGNIFICATION * sds**2 > jnp.diagonal(cov)))
    total = jnp.sum(terms[presample:]) - jnp.sum(seen[presample:]) * LOG_2PI / 2
    return total, precise & _is_stationary(model.cov, rows, count)


@jax.custom_jvp
def _inverse(cov: Array, seen: Array) -> tuple[Float[Array, "p p"], Array, Float[Array, " p"]]:
    """Invert the covariance of the `seen` cells.

    Returns:
        The inverse, the log-determinant, and each cell's s.d. given the earlier ones. The last is
        only for checks, and has no derivative.
    """
    both, identity = seen & seen[:, None], jnp.eye(len(seen))
    # LAPACK stores by columns, so these transposes are free, where XLA would copy a larger array.
    factor = jax.lax.linalg.cholesky(jnp.where(both, cov, identity).T, symmetrize_input=False)
    root = jax.lax.linalg.triangular_solve(factor, identity * seen, left_side=True, lower=True).T
    sds = jnp.sum(factor * identity, axis=0)
    # A factor that failed would spoil the second derivatives of the method that takes over.
    root = jnp.where(jnp.isfinite(root), root, 0.0)
    return root @ root.T, 2 * jnp.sum(jnp.log(sds)), sds


@_inverse.defjvp
def _inverse_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple, tuple]:
    precision, _, sds = found = _inverse(*primals)
    change = (tangents[0] + tangents[0].T) / 2
    return found, (-precision @ change @ precision, jnp.sum(precision * change), 0 * sds)


def _switched(
    combined: Array, weights: Array, cov: Array, gaps: Array, seen: Array, slots: Array
) -> tuple[Array, Array]:
    """Correct a date's step for the cells that enter or leave the data, each in its own slot.

    Args:
        combined: What the columns gain, as combinations of the state's covariances with the cells.
        weights: The columns' weights.
        cov, gaps: The cells' covariance, and what `combined` would be if that were the identity.
        seen, slots: Which cells are observed, and the column of each that switches, or else -1.
    """
    before, places = seen != (slots >= 0), jax.nn.one_hot(slots, len(weights))
    precisions = jax.vmap(_inverse, (None, 0))
    kept, old = precisions(cov, jnp.stack([seen & before, before]))[0]
    # This takes from each cell what the cells that stay explain.
    innovations = jnp.eye(len(cov)) - kept @ cov
    lost, gained = precisions(cov @ innovations, jnp.stack([before & ~seen, seen & ~before]))[0]
    # The earlier change passes through the cells that were seen before, and the mean does not.
    changes = jnp.where(np.arange(len(weights)) == 0, combined, old @ gaps + innovations @ places)
    return changes, weights + places.T @ (lost - gained) @ places


def _is_stationary(cov: Array, rows: Map, count: int) -> Bool[Array, ""]:
    """Check along one direction that a period leaves the covariance as it is."""
    transition, noise = rows.loading[count:], rows.noise[count:, count:]
    sd = jnp.sqrt(jnp.abs(jnp.diagonal(cov)))
    probe = jnp.sin(1.0 + jnp.arange(len(cov))) / jnp.where(sd > 1e-8 * sd.max(), sd, jnp.inf)
    gap = transition @ (cov @ (probe @ transition)) + (noise - cov) @ probe
    return jnp.all(jnp.abs(gap) <= 1e-9 * (sd + 1e-4 * sd.max()))
