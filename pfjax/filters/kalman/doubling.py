"""The likelihood of a model whose dates are alike, in a number of steps that grows as log T.

Write the state's covariance as `reference + excess`. Under the reference alone, a stretch of dates
is summed up by a few matrices and vectors, its `Stretch`. Two adjacent stretches join into one
(Särkkä and García-Fernández, 2021), and all stretches of one length share their matrices. So each
round doubles the length with one factorisation. This is exact, and does not assume that the gain
has converged.

The dates with complete data must come first. A few dates with gaps may follow, one at a time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pfjax.filters.base import LOG_2PI
from pfjax.filters.kalman.blocks import Law
from pfjax.filters.kalman.invariant import EDGE, Invariant, Seen
from pfjax.filters.kalman.products import times
from pfjax.filters.kalman.update import Map

# Smaller models and samples gain too little to pay for compiling a second method.
_LEAST_STATES, _LEAST_DATES = 12, 32
# The reference is the variance that 2 ** _SQUARINGS dates' shocks give the state.
_SQUARINGS = 2
# The result is given up if the joins magnify rounding errors by the first of these, or if terms as
# large as the second cancel. Within both, 500 awkward models had errors of at most 2e-6.
_MAGNIFICATION, _CANCELLED = 1e5, 1e9


class Stretch(NamedTuple):
    """Some adjacent dates, given that the state before them is `N(x, reference)`.

    Their log-density is `level + score @ x - x @ information @ x / 2`. The state after them is
    `N(drift + transition @ x, reference + added)`. The last three depend on the data.
    """

    transition: Float[Array, "n n"]
    added: Float[Array, "n n"]
    information: Float[Array, "n n"]
    drift: Float[Array, "*stretches n"]
    score: Float[Array, "*stretches n"]
    level: Float[Array, "*stretches"]

    def take(self, index: Array | np.ndarray | slice) -> "Stretch":
        """Choose among stretches that share their matrices."""
        return Stretch(*self[:3], *(part[index] for part in self[3:]))


def applies(states: int, dates: int) -> bool:
    """Say whether the model and the sample are large enough to gain."""
    return states >= _LEAST_STATES and dates >= _LEAST_DATES


def suits(seen: Seen, presample: int) -> Bool[Array, ""]:
    """Say whether the data are complete but for a ragged edge, and then perhaps empty rows."""
    complete = _complete(seen)
    return (complete >= presample) & ~jnp.any(seen.T & (np.arange(len(seen)) >= complete + EDGE))


def _complete(seen: Seen) -> Int[Array, ""]:
    """Count the dates before the first gap."""
    return jnp.min(jnp.where(seen.all(axis=1), len(seen), np.arange(len(seen))))


def log_likelihood(
    model: Invariant, seen: Seen, presample: int
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Compute the log-likelihood of data that it `suits`, and say whether it is accurate."""
    reference, complete = _reference(model.rows), _complete(seen)
    single, edge, magnification = _dates(model, seen, complete, reference)
    # The first m dates are one stretch for each binary digit of m, from the longest down.
    rounds = np.arange(len(seen).bit_length())
    counts = jnp.stack([presample, complete]) >> rounds[:, None]
    last, growth = _doubled(single, counts)
    early = np.flatnonzero(presample >> rounds & 1)[::-1]
    parts = [_of_rounds(last, early, 0), _of_rounds(last, rounds[::-1], 1), edge]
    stretches = jax.tree.map(lambda *part: jnp.concatenate(part), *parts)
    ragged = seen.any(axis=1).at[complete + np.arange(EDGE)].get(mode="fill", fill_value=False)
    needed = jnp.cumsum(ragged[::-1])[::-1] > 0
    used = jnp.concatenate([np.ones(len(early), bool), counts[::-1, 1] % 2 == 1, needed])
    start = model.mean, model.cov - reference

    def step(law: Law, row: tuple) -> tuple[Law, Any]:
        stretch, used, restarts = row
        law = jax.tree.map(lambda first, now: jnp.where(restarts, first, now), start, law)
        return jax.lax.cond(used, _absorb, lambda law, _: (law, (0.0, 0.0)), law, stretch)

    after = np.arange(len(used)) - len(early)
    _, (terms, sizes) = jax.lax.scan(step, start, (stretches, used, after == 0))
    accurate = (magnification * (1 + growth) < _MAGNIFICATION) & (sizes.max() < _CANCELLED)
    return terms @ np.where(after < 0, -1.0, 1.0), accurate


def _reference(rows: Map) -> Float[Array, "n n"]:
    """Choose a covariance of the size of the filter's own, for any start and any root.

    Zero would not do, since the filter from a known state can be unstable. The likelihood is the
    same under any reference, so it has no derivative in it.
    """
    cells = len(rows.loading) - rows.loading.shape[1]

    def square(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, cov = carry
        return power @ power, cov + power @ cov @ power.T

    first = jax.lax.stop_gradient((rows.loading[cells:], rows.noise[cells:, cells:]))
    return jax.lax.fori_loop(0, _SQUARINGS, square, first)[1]


def _dates(
    model: Invariant, seen: Seen, complete: Array, reference: Array
) -> tuple[Stretch, Stretch, Float[Array, ""]]:
    """Make a stretch of each complete date, and of each date of the edge, with its own matrices.

    Returns:
        Those two, and how much they magnify rounding errors.
    """
    rows, (dates, cells) = model.rows, seen.shape
    cov = rows.loading @ reference @ rows.loading.T + rows.noise
    late = complete + np.arange(EDGE)
    masks = jnp.vstack([np.ones(cells, bool), seen.at[late].get(mode="fill", fill_value=False)])
    own = jnp.where(masks[:, None] & masks[..., None], cov[:cells, :cells], np.eye(cells))
    # A factor that failed would spoil the second derivatives of the method that takes over.
    usable = jnp.isfinite(jax.lax.linalg.cholesky(jax.lax.stop_gradient(own))).all()
    factors = jax.lax.linalg.cholesky(jnp.where(usable, own, np.eye(cells)), symmetrize_input=False)
    units = masks[:, None] * jnp.eye(cells)
    whiteners = jax.lax.linalg.triangular_solve(factors, units, left_side=True, lower=True)
    sds = jnp.diagonal(factors, axis1=1, axis2=2)
    whiteners *= usable
    loadings, gains = whiteners @ rows.loading[:cells], whiteners @ cov[:cells, cells:]
    matrices = (
        rows.loading[cells:] - gains.mT @ loadings,
        cov[cells:, cells:] - reference - gains.mT @ gains,
        loadings.mT @ loadings,
    )
    laws = whiteners, loadings, gains, -jnp.sum(masks * LOG_2PI / 2 + jnp.log(sds), axis=1)

    def of_data(values: Array, whitener: Array, loading: Array, gain: Array, top: Array) -> tuple:
        white = _apply(values - rows.constant[:cells], whitener.T)
        drift = rows.constant[cells:] + _apply(white, gain)
        return drift, _apply(white, loading), top - (white**2).sum(-1) / 2

    values = jnp.where(np.arange(dates)[:, None] < complete, model.values, 0.0)
    single = Stretch(*(x[0] for x in matrices), *of_data(values, *(x[0] for x in laws)))
    ragged = jax.vmap(of_data)(model.values.at[late].get(mode="clip"), *(x[1:] for x in laws))
    # Data far from zero give large terms, which later cancel.
    size = jnp.maximum(2 * jnp.mean(laws[3][0] - single.level) / cells, 1.0)
    magnification = jnp.where(usable, size * jnp.max(jnp.diagonal(own[0]) / sds[0] ** 2), jnp.inf)
    return single, Stretch(*(x[1:] for x in matrices), *ragged), magnification


def _doubled(single: Stretch, counts: Int[Array, "rounds 2"]) -> tuple[Stretch, Float[Array, ""]]:
    """Join the dates in pairs, those in pairs, and so on.

    Returns:
        For each round, the stretches that end its two `counts`. And the largest growth of errors.
    """
    half = -(-len(single.level) // 2)

    def filled(now: Stretch) -> Stretch:
        # Zeros stand for the rows that later rounds lack, so that all rounds have one shape.
        more = [(0, 2 * half - len(now.level)), (0, 0)]
        return Stretch(*now[:3], *(jnp.pad(part, more[: part.ndim]) for part in now[3:]))

    def double(now: Stretch, count: Array) -> tuple[Stretch, Any]:
        joined, growth = _join(now.take(slice(0, None, 2)), now.take(slice(1, None, 2)))
        return filled(joined), (now.take(jnp.maximum(count - 1, 0)), growth)

    longest, (last, growth) = jax.lax.scan(double, filled(single), counts[:-1])
    whole = longest.take(np.zeros(2, int))
    both = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), last, whole)
    return both, growth.max()


def _of_rounds(last: Stretch, rounds: np.ndarray, column: int) -> Stretch:
    return Stretch(*(x[rounds] for x in last[:3]), *(x[rounds, column] for x in last[3:]))


class _Update(NamedTuple):
    """What a stretch's data say of the state before it, and of the state after it.

    Attributes:
        after: The mean and the excess of the state after it.
        term: The log-density of its data.
        shrunk: The excess of the state before it, given those data.
        score: The gradient of `term` in the mean of that state.
        growth: How much the update magnifies rounding errors.
    """

    after: Law
    term: Array
    shrunk: Float[Array, "n n"]
    score: Array
    growth: Float[Array, ""]


def _update(law: Law, stretch: Stretch) -> _Update:
    """Filter through a stretch, from a mean (or a row of means for each stretch) and an excess."""
    (mean, excess), information, transposed = law, stretch.information, stretch.transition.T
    shrunk, log_det = _shrink(excess, information)
    score = stretch.score - _apply(mean, information)
    move = _apply(score, shrunk)
    term = stretch.level + (((stretch.score + score) * mean + score * move).sum(-1) - log_det) / 2
    excess = stretch.transition @ shrunk @ transposed + stretch.added
    after = stretch.drift + _apply(mean + move, transposed), (excess + excess.T) / 2
    # The trace of the inverse of `I + excess @ information`, which does not depend on units.
    growth = jnp.abs(len(shrunk) - jnp.sum(shrunk * information))
    return _Update(after, term, shrunk, score - _apply(move, information), growth)


def _apply(rows: Float[Array, "*stretches n"], matrix: Float[Array, "n m"]) -> Array:
    return times(rows, matrix) if rows.ndim > 1 else rows @ matrix


def _absorb(law: Law, stretch: Stretch) -> tuple[Law, tuple[Array, Array]]:
    """Filter through one stretch. Also give its log-density, and the size of what cancels in it."""
    update = _update(law, stretch)
    # That is large for a mean that is far from the data, under a wide law.
    score, variances = jax.lax.stop_gradient(
        (stretch.score - law[0] @ stretch.information, jnp.diagonal(update.shrunk))
    )
    size = jnp.sum(jnp.sqrt(jnp.abs(score**2 * variances))) ** 2
    return update.after, (update.term, update.growth + size)


def _join(first: Stretch, second: Stretch) -> tuple[Stretch, Float[Array, ""]]:
    """Join each stretch to the next. Also give the growth of rounding errors."""
    update = _update((first.drift, first.added), second)
    informed = second.information @ first.transition
    carried = first.transition - update.shrunk @ informed
    information = first.information + informed.T @ carried
    joined = Stretch(
        transition=second.transition @ carried,
        added=update.after[1],
        information=(information + information.T) / 2,
        drift=update.after[0],
        score=first.score + _apply(update.score, first.transition),
        level=first.level + update.term,
    )
    return joined, update.growth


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
