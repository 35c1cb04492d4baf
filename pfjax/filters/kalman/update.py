"""One date of the Kalman filter, as pure functions of arrays.

`predict` maps the law of `s[t-1]` to the joint law of `(y[t], s[t])`. `condition` then takes the
cells of `y[t]` one at a time, and `next_state` keeps the law of `s[t]`. Measurement errors are part
of the joint law, so they may be zero or correlated. A missing cell is skipped, and no matrix is
inverted. A diffuse start is exact, as in Koopman and Durbin (2000): the covariance is
`cov + kappa * diffuse @ diffuse.T`, and each formula is its limit as `kappa` grows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pfjax.filters.base import LOG_2PI

# A variance below this share of the terms that cancelled to give it is rounding error.
SINGULAR = 1e-14
# The same for a loading on the diffuse part. It is wider, as a solver's own error enters it.
NOT_DIFFUSE = 1e-10


class Gaussian(NamedTuple):
    """The law of `mean + N(0, cov) + diffuse @ d`, where `d` has a flat prior.

    Attributes:
        size: How large each variance has been. Rounding errors in `cov` are relative to this.
        diffuse_size: The same for each row of `diffuse`.
    """

    mean: Float[Array, " k"]
    cov: Float[Array, "k k"]
    size: Float[Array, " k"]
    diffuse: Float[Array, "k d"] | None = None
    diffuse_size: Float[Array, " k"] | None = None

    def part(self, rows: slice) -> "Gaussian":
        """Return the marginal law of some entries."""
        sliced = jax.tree.map(lambda array: array[rows], self)
        return sliced._replace(cov=self.cov[rows, rows])


class Map(NamedTuple):
    """The random map `s -> constant + loading @ s + N(0, noise)`. The observables come first."""

    constant: Float[Array, " k"]
    loading: Float[Array, "k n"]
    noise: Float[Array, "k k"]


class CellUpdate(NamedTuple):
    """The update by one cell of the data. Its weights and gains are zero if it is missing.

    Attributes:
        log_density: That of the cell, given the earlier ones.
        singular: Whether the earlier cells fix its value. Its log-density is then -inf.
        innovation, variance: The forecast error, and the finite part of its variance.
        weight, gain: The limits of one over the whole variance, and of the Kalman gain.
        diffuse_weight, diffuse_gain: Their terms in 1 / kappa.
    """

    log_density: Float[Array, ""]
    singular: Bool[Array, ""]
    innovation: Float[Array, ""]
    variance: Float[Array, ""]
    weight: Float[Array, ""]
    gain: Float[Array, " k"]
    diffuse_weight: Float[Array, ""] | None = None
    diffuse_gain: Float[Array, " k"] | None = None


def gaussian(
    mean: Float[Array, " n"], cov: Float[Array, "n n"], diffuse: Float[Array, "n d"] | None = None
) -> Gaussian:
    """Make the law of the start, with the sizes against which rounding errors are judged."""
    size = jax.lax.stop_gradient(jnp.diagonal(cov))
    if diffuse is None or not diffuse.size:
        return Gaussian(mean, cov, size)
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(diffuse)))
    return Gaussian(mean, cov, size, diffuse, jnp.full_like(size, largest))


def predict(state: Gaussian, period: Map) -> Gaussian:
    """Compute the law of the map's rows: N(c + A mean, A cov A' + noise), and its diffuse part."""
    loading = period.loading
    cov = loading @ state.cov @ loading.T + period.noise
    size = jax.lax.stop_gradient(loading**2 @ state.size + jnp.diagonal(period.noise))
    joint = Gaussian(period.constant + loading @ state.mean, (cov + cov.T) / 2, size)
    if state.diffuse is None or state.diffuse_size is None:
        return joint
    reach = jnp.max(jnp.abs(loading) * state.diffuse_size, axis=1)
    return joint._replace(
        diffuse=loading @ state.diffuse, diffuse_size=jax.lax.stop_gradient(reach)
    )


def condition(
    joint: Gaussian, y: Float[Array, " p"], seen: Bool[Array, " p"]
) -> tuple[Gaussian, CellUpdate]:
    """Condition on the first entries being `y` where `seen`, and return each cell's update too."""
    step = _condition_cell if joint.diffuse is None else _condition_diffuse_cell
    cells = jnp.arange(y.shape[0]), jnp.where(seen, y, 0.0), seen
    return jax.lax.scan(lambda law, cell: step(law, *cell), joint, cells)


def next_state(state: Gaussian, joint: Gaussian, posterior: Gaussian, first: int) -> Gaussian:
    """Take the state's law from `posterior`, where it starts at row `first`, with new sizes."""
    rows = slice(first, first + state.mean.shape[0])
    before = jax.lax.stop_gradient(joint.part(rows))
    after = posterior.part(rows)._replace(size=jnp.maximum(state.size, jnp.diagonal(before.cov)))
    if before.diffuse is None or state.diffuse_size is None:
        return after
    largest = jnp.max(jnp.abs(before.diffuse))
    return after._replace(diffuse_size=jnp.maximum(state.diffuse_size, largest))


def is_diffuse(law: Gaussian) -> Bool[Array, " k"]:
    """Say which entries have an infinite variance."""
    if law.diffuse is None or law.diffuse_size is None:
        return jnp.zeros(law.mean.shape, bool)
    return jnp.max(jnp.abs(law.diffuse), axis=1) > NOT_DIFFUSE * law.diffuse_size


def _condition_cell(law: Gaussian, i: Array, y: Array, seen: Array) -> tuple[Gaussian, CellUpdate]:
    """Condition on entry `i` being `y`: the gain is column `i` of `cov` over its variance."""
    column = law.cov[i]
    variance, innovation = column[i], y - law.mean[i]
    singular = seen & ~(variance > SINGULAR * law.size[i])
    used = seen & ~singular
    divisor = jnp.where(used, variance, 1.0)
    weight = used / divisor
    gain = column * weight
    log_density = -(used * LOG_2PI + jnp.log(divisor) + weight * innovation**2) / 2
    law = law._replace(
        mean=law.mean + gain * innovation,
        cov=law.cov - jnp.outer(column, column) * weight,
        size=law.size + jax.lax.stop_gradient(gain) ** 2 * law.size[i],
    )
    log_density = jnp.where(singular, -jnp.inf, log_density)
    return law, CellUpdate(log_density, singular, innovation, variance, weight, gain)


def _condition_diffuse_cell(
    law: Gaussian, i: Array, y: Array, seen: Array
) -> tuple[Gaussian, CellUpdate]:
    """Condition on one cell. If it loads on the diffuse part, it fixes one direction of that."""
    assert law.diffuse is not None
    pins = seen & is_diffuse(law)[i]
    column, loading = law.cov[i], law.diffuse[i]
    # At most one of the two updates does anything.
    proper, cell = _condition_cell(law, i, y, seen & ~pins)
    divisor = jnp.where(pins, loading @ loading, 1.0)
    weight = pins / divisor
    gain = law.diffuse @ loading * weight
    cross = jnp.outer(gain, column - gain * cell.variance / 2)
    law = proper._replace(
        mean=proper.mean + gain * cell.innovation,
        cov=proper.cov - (cross + cross.T),
        size=proper.size + jax.lax.stop_gradient(gain) ** 2 * law.size[i],
        diffuse=law.diffuse - jnp.outer(gain, loading),
    )
    return law, cell._replace(
        log_density=cell.log_density - (pins * LOG_2PI + jnp.log(divisor)) / 2,
        gain=cell.gain + gain,
        diffuse_weight=weight,
        diffuse_gain=(column - gain * cell.variance) * weight,
    )
