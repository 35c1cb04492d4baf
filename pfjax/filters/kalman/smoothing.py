"""The smoothers of Durbin and Koopman (2012, chapters 4 to 6), which invert no covariance.

Going backwards, all that later cells say of a Gaussian vector with covariance `P` is held in a
score `r` and its variance `N`: the smoothed mean adds `P r`, and the variance loses `P N P`. With
a diffuse start both are series in `1 / kappa`, of which two and three terms matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from pfjax.filters.base import Data, MeanAndSd, Smoothed
from pfjax.filters.kalman import forward
from pfjax.filters.kalman.update import CellUpdate, Gaussian
from pfjax.linalg.covariance import covariance_root, safe_sqrt
from pfjax.statespace.paths import Paths, draw_paths, replay
from pfjax.statespace.space import LinearSpace

# A variable that keeps more than this share of its diffuse variance is not pinned by the data.
_UNPINNED = 1e-8


class _Cumulants(NamedTuple):
    """The smoothing cumulant `r` and its variance `N`, each by power of `1 / kappa`."""

    scores: tuple[Float[Array, " k"], ...]
    variances: tuple[Float[Array, "k k"], ...]


def smoothed(space: LinearSpace, y: Data) -> Smoothed:
    """Compute the smoothed moments of the variables, shocks and errors, or NaN if singular."""
    _, (variables, shocks, errors) = _smooth(space, y, ~jnp.isnan(y))
    nothing = jnp.zeros((y.shape[0], 0))
    return Smoothed(variables, shocks, errors, MeanAndSd(nothing, nothing))


def mean_path(space: LinearSpace, y: Data) -> Paths:
    """Compute the smoothed means of `s[0]` and of the shocks, as one history."""
    return _mean_paths(space, y[..., None], ~jnp.isnan(y))


def draw(space: LinearSpace, y: Data, key: PRNGKeyArray, draws: int) -> Paths:
    """Draw histories given the data, by the simulation smoother of Durbin and Koopman (2002).

    A history simulated from the model, less its own smoothed mean, has the law of the smoother's
    error. Adding the data's smoothed mean to it gives a draw.
    """
    start_key, shock_key, error_key = jax.random.split(key, 3)
    initial, periods = space.initial, y.shape[0]
    normals = jax.random.normal(start_key, (initial.root.shape[1], draws))
    start = initial.mean[:, None] + initial.root @ normals
    made = draw_paths(space, shock_key, start, jnp.zeros((0, draws)), periods)
    roots = jax.vmap(lambda t: covariance_root(space.error_cov_at(t)))(jnp.arange(periods))
    errors = roots @ jax.random.normal(error_key, (*y.shape, draws))
    samples = jnp.concatenate([y[..., None], replay(space, made).observables + errors], axis=-1)
    means = _mean_paths(space, samples, ~jnp.isnan(y))
    return jax.tree.map(lambda own, mean: mean[..., :1] + own - mean[..., 1:], made, means)


def _mean_paths(
    space: LinearSpace, samples: Float[Array, "T p N"], seen: Bool[Array, "T p"]
) -> Paths:
    """Smooth several samples that have the same missing cells, and so share their covariances."""

    def means(y: Array) -> tuple[Array, Array]:
        start, (_, shocks, _) = _smooth(space, y, seen)
        return start, shocks.mean

    start, shocks = jax.vmap(means, in_axes=-1, out_axes=-1)(samples)
    return Paths(start, shocks, jnp.zeros((samples.shape[0], 0, samples.shape[2])))


def _smooth(
    space: LinearSpace, y: Data, seen: Bool[Array, "T p"]
) -> tuple[Float[Array, " n"], tuple[MeanAndSd, MeanAndSd, MeanAndSd]]:
    """Return the smoothed mean of `s[0]`, and the moments of the variables, shocks and errors."""
    periods, series = y.shape
    states, cells = forward.sweep(space, y, seen, lambda date: (date.state, date.cells))

    def step(
        later: _Cumulants, row: tuple[Array, Gaussian, CellUpdate]
    ) -> tuple[_Cumulants, tuple]:
        t, state, cells = row
        later = jax.tree.map(lambda array: jnp.pad(array, (series, 0)), later)
        later, _ = jax.lax.scan(_before_cell, later, (jnp.arange(series), cells), reverse=True)
        loading = forward.stacked(space, t).state
        earlier = _Cumulants(
            tuple(score @ loading for score in later.scores),
            tuple(loading.T @ variance @ loading for variance in later.variances),
        )
        return earlier, _date_moments(space, t, state, later)

    first = forward.start(space)
    scores, variances = (1, 1) if first.diffuse is None else (2, 3)
    last = _Cumulants(
        (jnp.zeros_like(first.mean),) * scores, (jnp.zeros_like(first.cov),) * variances
    )
    later, moments = jax.lax.scan(step, last, (jnp.arange(periods), states, cells), reverse=True)
    start = first.mean + first.cov @ later.scores[0]
    if first.diffuse is not None:
        start += first.diffuse @ (later.scores[1] @ first.diffuse)
    singular = jnp.any(cells.singular)
    return jax.tree.map(lambda array: jnp.where(singular, jnp.nan, array), (start, moments))


def _before_cell(later: _Cumulants, indexed: tuple[Array, CellUpdate]) -> tuple[_Cumulants, None]:
    """Take `r` and `N` back through one cell, which `e` selects.

    With the innovation `v`, its variance `F` and `L = I - gain e'`, the steps are
    `r <- e v / F + L' r` and `N <- e e' / F + L' N L`.
    """
    i, cell = indexed
    unit = (jnp.arange(cell.gain.shape[0]) == i).astype(float)

    def left(array: Array) -> Array:
        return array - jnp.tensordot(unit, cell.gain @ array, axes=0)

    def both(vector: Array) -> Array:
        return jnp.outer(unit, vector) + jnp.outer(vector, unit)

    scores = [left(score) for score in later.scores]
    variances = [left(left(variance).T) for variance in later.variances]
    corner = jnp.outer(unit, unit)
    scores[0] += unit * cell.weight * cell.innovation
    variances[0] += corner * cell.weight
    if cell.diffuse_gain is not None and cell.diffuse_weight is not None:
        gain, weight = cell.diffuse_gain, cell.diffuse_weight
        pulls = [variance @ gain for variance in later.variances[:2]]
        scores[1] += unit * (weight * cell.innovation - gain @ later.scores[0])
        variances[1] += corner * weight - both(left(pulls[0]))
        variances[2] += corner * (gain @ pulls[0] - cell.variance * weight**2)
        variances[2] -= both(left(pulls[1]))
    return _Cumulants(tuple(scores), tuple(variances)), None


def _date_moments(
    space: LinearSpace, t: Int[Array, ""], state: Gaussian, later: _Cumulants
) -> tuple[MeanAndSd, MeanAndSd, MeanAndSd]:
    """Smooth a date's variables, shocks and errors by their covariance with `(y[t], s[t])`."""
    rows, report = forward.stacked(space, t), space.report.at(t)
    shock_cov, error_cov = forward.shock_cov(space, t), space.error_cov_at(t)

    def given_later(mean: Array, variance: Array, cross: Array) -> tuple[Array, Array]:
        mean = mean + cross @ later.scores[0]
        return mean, variance - _diagonal(cross, later.variances[0], cross)

    shock_cross = shock_cov @ rows.shocks.T
    shocks = given_later(jnp.zeros(()), jnp.diagonal(shock_cov), shock_cross)
    error_cross = jnp.pad(error_cov, ((0, 0), (0, state.mean.shape[0])))
    errors = given_later(jnp.zeros(()), jnp.diagonal(error_cov), error_cross)

    cross = report.state @ state.cov @ rows.state.T + report.shocks @ shock_cross
    variance = _diagonal(report.state, state.cov, report.state)
    variance += _diagonal(report.shocks, shock_cov, report.shocks)
    mean, variance = given_later(report.constant + report.state @ state.mean, variance, cross)
    unpinned = jnp.zeros(mean.shape, bool)
    if state.diffuse is not None and state.diffuse_size is not None:
        loading = report.state @ state.diffuse
        flat = loading @ (rows.state @ state.diffuse).T
        mean += flat @ later.scores[1]
        variance -= 2 * _diagonal(flat, later.variances[1], cross)
        variance -= _diagonal(flat, later.variances[2], flat)
        left = jnp.sum(loading**2, axis=1) - _diagonal(flat, later.variances[1], flat)
        unpinned = left > _UNPINNED * (report.state**2 @ state.diffuse_size**2)
    return (
        MeanAndSd(mean, jnp.where(unpinned, jnp.inf, safe_sqrt(variance))),
        MeanAndSd(shocks[0], safe_sqrt(shocks[1])),
        MeanAndSd(errors[0], safe_sqrt(errors[1])),
    )


def _diagonal(left: Array, middle: Array, right: Array) -> Array:
    """Compute the diagonal of `left @ middle @ right.T`."""
    return jnp.sum((left @ middle) * right, axis=1)
