"""The filter's pass over the dates, for any linear Gaussian state space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pfjax.filters.base import Data, Filtered, MeanAndSd
from pfjax.filters.kalman import update
from pfjax.filters.kalman.update import CellUpdate, Gaussian, Map
from pfjax.linalg.covariance import safe_sqrt
from pfjax.statespace.space import Affine, LinearSpace


class KalmanInputs(NamedTuple):
    """All that the filter knows at one date, as `sweep` passes it to `keep`.

    Attributes:
        state: s[t-1] given y[1..t-1].
        joint, posterior: The date's rows given y[1..t-1], and given y[1..t].
        cells: Each cell's update.
    """

    state: Gaussian
    joint: Gaussian
    posterior: Gaussian
    cells: CellUpdate


def start(space: LinearSpace) -> Gaussian:
    """Return the law of `s[0]`."""
    initial = space.initial
    cov = initial.root @ initial.root.T if initial.cov is None else initial.cov
    return update.gaussian(initial.mean, cov, initial.diffuse)


def shock_cov(space: LinearSpace, t: Int[Array, ""]) -> Float[Array, "m m"]:
    """Return the shocks' covariance at row `t`, with any known scales."""
    law = space.shocks
    cov = law.root @ law.root.T if law.cov is None else law.cov
    if law.scale is None:
        return cov
    scale = law.scale.at[t].get(mode="fill", fill_value=1.0)
    return cov * jnp.outer(scale, scale)


def stacked(space: LinearSpace, t: Int[Array, ""], *, report: bool = False) -> Affine:
    """Stack the matrices of `y[t]`, of `s[t]` and, if asked, of the reported variables."""
    parts = [space.measurement, space.dynamics] + [space.report] * report
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *(part.at(t) for part in parts))


def period(space: LinearSpace, t: Int[Array, ""], *, report: bool = False) -> Map:
    """Write the rows of `stacked` as a map of `s[t-1]`, whose noise is the shocks and errors."""
    rows, error_cov = stacked(space, t, report=report), space.error_cov_at(t)
    noise = rows.shocks @ shock_cov(space, t) @ rows.shocks.T
    noise += jnp.pad(error_cov, (0, noise.shape[0] - error_cov.shape[0]))
    return Map(rows.constant, rows.state, noise)


def sweep(
    space: LinearSpace,
    y: Data,
    seen: Bool[Array, "T p"],
    keep: Callable[[KalmanInputs], Any],
    *,
    report: bool = False,
) -> Any:
    """Filter the cells that are `seen`, and stack what `keep` takes from each date.

    Only `seen` enters the covariances, so a `vmap` over `y` computes them once.
    """

    def step(state: Gaussian, row: tuple[Array, Array, Array]) -> tuple[Gaussian, Any]:
        t, values, mask = row
        joint = update.predict(state, period(space, t, report=report))
        posterior, cells = update.condition(joint, values, mask)
        following = update.next_state(state, joint, posterior, y.shape[1])
        return following, keep(KalmanInputs(state, joint, posterior, cells))

    return jax.lax.scan(step, start(space), (jnp.arange(y.shape[0]), y, seen))[1]


def terms(space: LinearSpace, y: Data) -> Float[Array, " T"]:
    """Compute `log p(y[t] | y[1..t-1])` for each date."""
    return sweep(space, y, ~jnp.isnan(y), lambda date: jnp.sum(date.cells.log_density))


def filtered(space: LinearSpace, y: Data) -> Filtered:
    """Run the filter, with the moments of the variables and the observables at each date."""
    series = slice(y.shape[1])
    variables = slice(y.shape[1] + space.initial.mean.shape[0], None)

    def keep(date: KalmanInputs) -> Filtered:
        return Filtered(
            terms=jnp.sum(date.cells.log_density),
            filtered=_moments(date.posterior.part(variables)),
            predicted=_moments(date.joint.part(variables)),
            forecast=_moments(date.joint.part(series)),
        )

    return sweep(space, y, ~jnp.isnan(y), keep, report=True)


def _moments(law: Gaussian) -> MeanAndSd:
    sd = safe_sqrt(jnp.diagonal(law.cov))
    return MeanAndSd(law.mean, jnp.where(update.is_diffuse(law), jnp.inf, sd))
