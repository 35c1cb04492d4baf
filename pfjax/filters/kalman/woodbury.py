"""The likelihood of a large model on complete data, from one factor for all blocks of dates.

Write the state's covariance as `reference + excess`. The covariance of a block's cells is factored
once, under the reference. By Woodbury's identity the excess then enters through
`I + excess @ information` alone, whose size is the state's however long the block is. This is
exact, and does not assume that the gain has converged.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pfjax.filters.base import LOG_2PI, Data
from pfjax.filters.kalman import blocks, forward
from pfjax.filters.kalman.blocks import Law
from pfjax.statespace.space import LinearSpace

# About this many cells balance the one factor against the number of blocks.
_CELLS = 128
_MOST_DATES = 16
# Smaller models gain too little to pay for compiling a second method.
_LEAST_STATES = 12
# How many times rounding errors may be magnified before the result is given up.
_MAGNIFICATION = 1e10


class _Whitened(NamedTuple):
    """All blocks, whitened under the reference. A whitened cell depends on no later cell.

    Attributes:
        loading: How the state before a block moves its whitened cells.
        data: The whitened cells' values.
        sds: Each cell's s.d. given the earlier ones, before whitening.
        drift, transition: Given a block's cells, the next state's mean is
            `drift + transition @ state`.
        added: What the block adds to the excess.
    """

    loading: Float[Array, "cells n"]
    data: Float[Array, "blocks cells"]
    sds: Float[Array, " cells"]
    drift: Float[Array, "blocks n"]
    transition: Float[Array, "n n"]
    added: Float[Array, "n n"]


def applies(space: LinearSpace, y: Data) -> bool:
    """Say whether the matrices are constant, and the model and sample large enough to gain."""
    dates = _dates(y)
    return (
        not blocks.varies(space)
        and len(space.initial.mean) >= _LEAST_STATES
        and dates >= 4
        and len(y) >= 4 * dates
    )


def log_likelihood(
    space: LinearSpace, y: Data, presample: int
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Compute the log-likelihood of data with no missing cell, and say whether it is accurate."""
    start = forward.start(space)
    white, reference, magnification = _factor(space, y, _dates(y))
    count, cells = white.data.shape
    constants = jnp.cumsum(-LOG_2PI / 2 - jnp.log(white.sds))
    last = y.size - (count - 1) * cells
    whole, tail, transposed = (
        _information(white, cells),
        _information(white, last),
        white.transition.T,
    )

    def step(law: Law, block: tuple[Array, Array, Array]) -> tuple[Law, tuple]:
        data, drift, used = block
        information = jnp.where(used == cells, whole, tail)
        (mean, excess), term, growth = _absorb(law, data, used, white.loading, information)
        excess = white.transition @ excess @ transposed + white.added
        return (drift + white.transition @ mean, (excess + excess.T) / 2), (law, term, growth)

    used = jnp.asarray([cells] * (count - 1) + [last])
    first = start.mean, start.cov - reference
    _, (laws, terms, growth) = jax.lax.scan(step, first, (white.data, white.drift, used))
    skipped, early = divmod(presample * y.shape[1], cells)
    total = jnp.sum((terms + constants[used - 1])[skipped:])
    if early:
        law, information = (laws[0][skipped], laws[1][skipped]), _information(white, early)
        total -= _absorb(law, white.data[skipped], early, white.loading, information)[1]
        total -= constants[early - 1]
    return total, magnification * jnp.max(growth) < _MAGNIFICATION


def _information(white: _Whitened, cells: int) -> Float[Array, "n n"]:
    """Compute the information matrix of a block's first cells, about the state before it."""
    return white.loading[:cells].T @ white.loading[:cells]


def _dates(y: Data) -> int:
    return blocks.length(min(_CELLS // y.shape[1], _MOST_DATES))


def _factor(
    space: LinearSpace, y: Data, dates: int
) -> tuple[_Whitened, Float[Array, "n n"], Float[Array, ""]]:
    """Return the whitened blocks, the reference, and how much the factor magnifies rounding."""
    rows = blocks.block(space, dates)
    values, _ = blocks.in_blocks(space, y, dates)
    cells, states = values.shape[1], rows.loading.shape[1]
    # The variance that one block's shocks give the state is of the size of the filter's own, for
    # any start and any root. Zero would not do: the filter from a known state can be unstable.
    reference = rows.noise[cells:, cells:]
    cov = rows.loading @ reference @ rows.loading.T + rows.noise
    own = jax.lax.stop_gradient(cov[:cells, :cells])
    magnification = jnp.max(jnp.diagonal(own) / jnp.diagonal(_cholesky(own)) ** 2)
    # A factor that failed would spoil the gradient of the method that takes over.
    usable = magnification < _MAGNIFICATION
    factor = _cholesky(jnp.where(usable, cov[:cells, :cells], jnp.eye(cells)))
    values -= rows.constant[:cells]
    sides = jnp.vstack([rows.loading[:cells].T, cov[cells:, :cells], values])
    whitened = jax.lax.linalg.triangular_solve(factor, usable * sides, lower=True, transpose_a=True)
    loading, gain, data = jnp.split(whitened, [states, 2 * states])
    white = _Whitened(
        loading=loading.T,
        data=data,
        sds=jnp.diagonal(factor),
        drift=rows.constant[cells:] + data @ gain.T,
        transition=rows.loading[cells:] - gain @ loading.T,
        added=cov[cells:, cells:] - gain @ gain.T - reference,
    )
    return white, reference, magnification


def _cholesky(cov: Array) -> Array:
    return jax.lax.linalg.cholesky(cov, symmetrize_input=False)


def _absorb(
    law: Law, data: Array, used: int | Array, loading: Array, information: Array
) -> tuple[Law, Array, Array]:
    """Condition the state before a block on the block's first `used` cells.

    Returns:
        The new mean and excess, the cells' log-density without its constants, and how much the
        update magnifies rounding errors.
    """
    mean, excess = law
    residuals = jnp.where(jnp.arange(len(data)) < used, data - loading @ mean, 0.0)
    score = residuals @ loading
    excess, log_det = _shrink(excess, information)
    move = excess @ score
    term = (score @ move - residuals @ residuals - log_det) / 2
    # The trace of the inverse of `I + excess @ information`, which does not depend on units.
    growth = jnp.abs(len(mean) - jnp.sum(excess * information))
    return (mean + move, excess), term, growth


@jax.custom_jvp
def _shrink(excess: Array, information: Array) -> tuple[Array, Array]:
    """Compute `M^-1 @ excess` and `log det M`, for `M = I + excess @ information`."""
    factors = jax.scipy.linalg.lu_factor(jnp.eye(len(excess)) + excess @ information)
    log_det = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factors[0]))))
    return jax.scipy.linalg.lu_solve(factors, excess), log_det


@_shrink.defjvp
def _shrink_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    """Differentiate by products alone, since `M^-1 = I - shrunk @ information`."""
    (_, information), (d_excess, d_information) = primals, tangents
    shrunk, log_det = _shrink(*primals)
    inverse = jnp.eye(len(shrunk)) - shrunk @ information
    moved = inverse @ d_excess
    d_shrunk = moved @ inverse.T - shrunk @ d_information @ shrunk
    d_log_det = jnp.sum(moved * information) + jnp.sum(shrunk * d_information)
    return (shrunk, log_det), (d_shrunk, d_log_det)
