"""What the guided filter knows in advance: where the shocks were, and what later data demand.

It comes from an iterated smoother of the linearised model. It only shapes the proposal, so its
errors cost variance and bring no bias.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.filters.particles.draws import normals
from pfjax.filters.particles.guided import linearised
from pfjax.filters.particles.guided.linearised import Path, System
from pfjax.filters.particles.guided.volatility import ScalePath, flat_path, refit, without_future
from pfjax.filters.particles.kernels.observations import Cells
from pfjax.filters.particles.kernels.scales import Factor, Hints
from pfjax.statespace.linear import LinearSpace
from pfjax.statespace.space import StateSpace

_ITERATIONS = 3
# The ranges of `_nonlinearity` over which blind draws are mixed in, and the guide is given up.
_DEFEND, _GIVE_UP = (0.03, 0.1), (0.1, 0.3)
_DEFENSIVE_SHARE = 0.25
# An error's share of its row's variance. Over this range Newton's method takes the row over, since
# no Gaussian proposal could follow so thin a curved ridge. Below `_EXACT` the error is ignored.
_TIGHT, _EXACT = (2e-6, 2e-5), 1e-14


class Date(NamedTuple):
    """One date, or all along a leading axis. `x` is `(s - centre, 1)`."""

    cells: Cells
    # The shocks at which to linearise.
    shocks: Float[Array, " m"]
    # The guess of the density of this date's and later data, before the date.
    centre: Float[Array, " n"]
    information: Float[Array, "n+1 n+1"]
    volatility: Factor
    # That of the later data, after the date.
    next_centre: Float[Array, " n"]
    next_information: Float[Array, "n+1 n+1"]
    # The same as `exp(u' attraction x - u' curvature u / 2)`, through the linearised transition.
    attraction: Float[Array, "m n+1"]
    curvature: Float[Array, "m m"]
    hints: Hints


class Guide(NamedTuple):
    dates: Date
    # The share of particles that are drawn blindly, which bounds the weights.
    defensive: Float[Array, ""] | None


class _Fit(NamedTuple):
    """A linearisation along `around`, and the smoothed path and scales that it implies."""

    around: Path
    used: ScalePath
    systems: System
    information: Float[Array, "T n+1 n+1"]
    path: Path
    scales: ScalePath


def make_guide(
    space: StateSpace,
    cells: Cells,
    outer: tuple[int, ...],
    *,
    look_ahead: bool,
    cautious: bool,
    smooth: bool,
) -> Guide:
    """`outer` lists the shocks that only scale others; the smoother holds them at zero.

    If `cautious`, the guide fades out where the linearisation is poor. Unless `smooth`, the guide's
    derivative holds its path and scales fixed, which is cheaper and leaves the score consistent.
    """
    fit = (
        _iterate(space, cells, outer) if smooth else _along_fixed_path((space, cells), outer=outer)
    )
    information, scales = fit.information, fit.scales
    if look_ahead:
        later = jnp.concatenate([information[1:], jnp.zeros_like(information[:1])])
    else:
        # The start is still drawn given the first date, as if it were among that date's shocks.
        first = linearised.backward(jax.tree.map(lambda array: array[:1], fit.systems))
        later = jnp.zeros_like(information)
        information = later.at[0].set(first.information[0])
        scales = without_future(scales)
    m = space.shocks.size
    reach = fit.systems.dynamics[:, :, :m].mT @ later @ fit.systems.dynamics
    advice = fit.path.shocks, information, scales.ahead, later, reach, scales.hints
    # A NaN anywhere spreads to these.
    finite = jnp.isfinite(jnp.sum(fit.path.shocks) + jnp.sum(fit.scales.volatility))
    strength, defensive = jnp.array(1.0), None
    if cautious:
        measured = _nonlinearity(*jax.lax.stop_gradient((space, cells, fit)))
        measured = jnp.where(finite & jnp.isfinite(measured), measured, 1.0)
        strength = 1 - _ramp(measured, *_GIVE_UP)
        defensive = _DEFENSIVE_SHARE * _ramp(measured, *_DEFEND)
    shocks, information, ahead, later, reach, hints = jax.tree.map(
        lambda array: jnp.where(finite, strength * array, 0.0), advice
    )
    centres = jnp.where(finite, fit.around.states, 0.0)
    cells = _tightened(cells, jnp.where(finite, jax.vmap(System.spread)(fit.systems), 0.0))
    dates = Date(
        cells=cells,
        shocks=shocks,
        centre=centres[:-1],
        information=information,
        volatility=ahead,
        next_centre=centres[1:],
        next_information=later,
        attraction=-reach[:, :, m:],
        curvature=reach[:, :, :m],
        hints=hints,
    )
    return Guide(dates, defensive)


def _linearise(
    space: StateSpace, cells: Cells, outer: tuple[int, ...], path: Path, scales: ScalePath
) -> System:
    law = space.shocks
    roots = jax.vmap(law.root_at)(cells.t) * ~np.isin(np.arange(law.size), outer)
    roots = jnp.exp(scales.log_scales(law))[:, :, None] * roots
    return linearised.linearise(space, cells, path, scales.volatility, roots, calm=bool(outer))


def _iterate(space: StateSpace, cells: Cells, outer: tuple[int, ...]) -> _Fit:
    """Gauss-Newton from the model's mean, with the scales fitted again at each step."""
    law, periods = space.shocks, cells.t.shape[0]

    def improve(path: Path, used: ScalePath) -> _Fit:
        systems, scales = _linearise(space, cells, outer, path, used), used
        back = linearised.backward(systems)
        smoothed, variances = linearised.smooth(space.initial, path, systems, back)
        if not law.gaussian:
            prior = jnp.sum(systems.root**2, axis=2)
            divisor = jnp.where(prior > 0, prior, 1.0)
            resolved = (prior - variances) / divisor
            scales = refit(law, used, smoothed.shocks**2 / divisor, resolved)
        return _Fit(path, used, systems, back.information, smoothed, scales)

    mean = space.initial.mean
    path = Path(jnp.broadcast_to(mean, (periods + 1, len(mean))), jnp.zeros((periods, law.size)))
    first = path, flat_path(law, periods)

    def step(previous: tuple[Path, ScalePath], _: None) -> tuple[tuple[Path, ScalePath], _Fit]:
        fit = improve(*previous)
        return (fit.path, fit.scales), fit

    # Even a linear model takes two: the second, about the smoothed path, has no rounding to fear.
    count = 2 if isinstance(space, LinearSpace) and law.gaussian else _ITERATIONS
    return jax.tree.map(lambda array: array[-1], jax.lax.scan(step, first, length=count)[1])


@eqx.filter_custom_jvp
def _along_fixed_path(problem: tuple[StateSpace, Cells], *, outer: tuple[int, ...]) -> _Fit:
    return _iterate(*problem, outer)


@_along_fixed_path.def_jvp
def _last_pass(primals: tuple, tangents: tuple, *, outer: tuple[int, ...]) -> tuple[_Fit, _Fit]:
    space, cells = jax.lax.stop_gradient(primals[0])
    fit = _iterate(space, cells, outer)

    def again(problem: tuple[StateSpace, Cells]) -> _Fit:
        systems = _linearise(*problem, outer, fit.around, fit.used)
        return fit._replace(systems=systems, information=linearised.backward(systems).information)

    return eqx.filter_jvp(again, primals, tangents)


def _nonlinearity(space: StateSpace, cells: Cells, fit: _Fit) -> Float[Array, ""]:
    """The squared linearisation error after two typical shocks, over the data's variance.

    It is that of the worst series, averaged over dates. It is also large if the smoother has not
    settled. Above about a tenth a series may have several explanations, and the smoother sees one.
    """
    systems, (periods, m) = fit.systems, fit.path.shocks.shape
    shocks = systems.root @ normals(jnp.uint64(0), 0, (periods, m, 4))
    pushed = jnp.roll(systems.dynamics[:, :-1, :m] @ shocks, 1, axis=0).at[0].set(0.0)
    states, shocks = fit.path.states[:-1, :, None] + pushed, fit.path.shocks[:, :, None] + shocks
    true = jax.vmap(linearised.outcomes, (None, 0, 0, 0, 0))(
        space, cells, fit.used.volatility, states, shocks
    )
    centres, n = fit.around.states[:, :, None], states.shape[1]
    inputs = jnp.concatenate([shocks, states - centres[:-1], jnp.ones_like(shocks[:, :1])], axis=1)
    state_miss = true[:, :n] - centres[1:] - systems.dynamics[:, :-1] @ inputs
    carried = systems.misfit[:, :, m:-1] @ jnp.roll(state_miss, 1, axis=0).at[0].set(0.0)
    miss = true[:, n:] - systems.misfit @ inputs + carried
    spread = jax.vmap(System.spread)(systems) + jnp.mean(
        (systems.misfit[:, :, m:-1] @ pushed) ** 2, 2
    )
    return jnp.max(jnp.mean(miss**2 / spread[:, :, None], axis=(0, 2)))


def _tightened(cells: Cells, spread: Float[Array, "T p"]) -> Cells:
    loose = cells.seen & (cells.variances > _EXACT * spread)
    known = loose & (spread > 0)
    share = jnp.where(known, cells.variances, 1.0) / jnp.where(known, spread, 1.0)
    exact = cells.seen & ~loose
    return cells._replace(exact=exact, pull=jnp.where(exact, 1.0, 1 - _ramp(share, *_TIGHT)))


def _ramp(value: Array, low: float, high: float) -> Array:
    """From 0 at `low` to 1 at `high`, with two continuous derivatives."""
    x = jnp.clip((value - low) / (high - low), 0, 1)
    return x**3 * (10 - 15 * x + 6 * x**2)
