"""What the guided filter knows in advance: where the shocks were, and what later data demand.

It comes from an iterated smoother of the linearised model. It only shapes the proposal, so its
errors cost variance and bring no bias.

The model linearised along a path, and its backward information filter and smoother.

With `x = (s - path, 1)`, an information matrix `O` stands for the function `exp(-x' O x / 2)`.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.filters.particles.draws import normals
from pfjax.filters.particles.guided.volatility import ScalePath, flat_path, refit, without_future
from pfjax.filters.particles.kernels.observations import Observations
from pfjax.filters.particles.kernels.scales import Factor, ScaleProposal
from pfjax.linalg.batched import apply
from pfjax.statespace.linear import LinearSpace
from pfjax.statespace.space import InitialLaw, Now, StateSpace


class Path(NamedTuple):
    states: Float[Array, "T+1 n"]
    shocks: Float[Array, "T m"]


class LinearisedPeriod(NamedTuple):
    """One date, or all along a leading axis. Both maps act on `(u, x)`."""

    # To the next `x`.
    dynamics: Float[Array, "n+1 m+n+1"]
    # To minus the residuals.
    misfit: Float[Array, "p m+n+1"]
    # `u = root @ z`.
    root: Float[Array, "m m"]
    # Those of the errors, or one where the cell is missing.
    variances: Float[Array, " p"]

    def in_z(self, matrix: Float[Array, "rows m+n+1"]) -> Float[Array, "rows m+n+1"]:
        size = self.root.shape[0]
        return jnp.concatenate([matrix[:, :size] @ self.root, matrix[:, size:]], axis=1)

    def spread(self) -> Float[Array, " p"]:
        """Each row's variance given the previous state."""
        loadings = self.misfit[:, : self.root.shape[0]] @ self.root
        return jnp.sum(loadings**2, axis=1) + self.variances


def outcomes(
    space: StateSpace, cells: Observations, h: Array, state: Array, shocks: Array
) -> Float[Array, "n+p N"]:
    """The next state, above minus the residuals."""
    period = space.given(
        state, Now(cells.t, jnp.broadcast_to(h[:, None], (len(h), state.shape[1])))
    )
    return jnp.concatenate([period.transition(shocks), -cells.residuals(period.observe(shocks))])


def linearise(
    space: StateSpace,
    cells: Observations,
    path: Path,
    volatility: Array,
    roots: Array,
    *,
    calm: bool,
) -> LinearisedPeriod:
    """If `calm`, derivatives in the state are taken at zero shocks.

    A state that only scales shocks then drops out. A smoother would otherwise raise it without
    limit, to make the standardised shocks small.
    """
    n, m = path.states.shape[1], path.shocks.shape[1]

    def one(
        cells: Observations, state: Array, shocks: Array, later: Array, h: Array, root: Array
    ) -> LinearisedPeriod:
        # Each column is a particle, and carries the derivative in one direction.
        states = jnp.broadcast_to(state[:, None], (n, m + n))
        points = shocks[:, None] * ((jnp.arange(m + n) < m) | (not calm))
        directions = jnp.eye(m + n)
        values, slopes = jax.jvp(
            lambda s, u: outcomes(space, cells, h, s, u),
            (states, points),
            (directions[m:], directions[:m]),
        )
        constant = (values[:, 0] - slopes[:, :m] @ shocks).at[:n].add(-later)
        rows = jnp.concatenate([slopes, constant[:, None]], axis=1)
        dynamics = jnp.concatenate([rows[:n], jnp.eye(1, m + n + 1, m + n)])
        return LinearisedPeriod(
            dynamics, rows[n:], root, jnp.where(cells.seen, cells.variances, 1.0)
        )

    return jax.vmap(one)(cells, path.states[:-1], path.shocks, path.states[1:], volatility, roots)


class Backward(NamedTuple):
    """One date given its own and all later data."""

    # Their density, in the `x` before the date.
    information: Float[Array, "n+1 n+1"]
    # `z` is Gaussian, with mean `feedback @ x` and covariance `cov`.
    feedback: Float[Array, "m n+1"]
    cov: Float[Array, "m m"]


def _blocks(system: LinearisedPeriod) -> tuple[Array, Array]:
    """The date's own quadratic form, and the map to the next `x`, both in `(multipliers, z, x)`."""
    p, m = system.misfit.shape[0], system.root.shape[0]
    rows = system.in_z(system.misfit)
    prior = jnp.asarray(np.diag((np.arange(rows.shape[1]) < m).astype(float)))
    own = jnp.block([[-system.variances * np.eye(p), rows], [rows.T, prior]])
    return own, jnp.pad(system.in_z(system.dynamics), ((0, 0), (p, 0)))


def _sweep(form: Float[Array, "k k"], pivot: Array) -> tuple[Float[Array, "k k"], None]:
    """Goodnight's sweep. Swept rows hold minus their block's inverse, and their regression on the
    others, whose own block is the Schur complement."""
    row = jax.lax.dynamic_index_in_dim(form, pivot, keepdims=False)
    here = jnp.arange(len(row)) == pivot
    inverse, row = 1 / jax.lax.dynamic_index_in_dim(row, pivot), jnp.where(here, -1.0, row)
    return jnp.where(here[:, None] | here, 0.0, form) - row[:, None] * row * inverse, None


def backward(systems: LinearisedPeriod) -> Backward:
    """The information filter. Each row has a Lagrange multiplier, so its error may be zero."""
    p, m, size = systems.misfit.shape[1], systems.root.shape[1], systems.dynamics.shape[1]
    # With the shocks first, every pivot is a precision or minus a variance.
    pivots, z, x = jnp.asarray(np.roll(np.arange(p + m), m)), slice(p, p + m), slice(p + m, None)
    not_constant = 1 - np.outer(*[np.arange(size) == size - 1] * 2)

    def step(later: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        own, onward = blocks
        form = jax.lax.scan(_sweep, own + apply(onward.T, apply(later, onward)), pivots)[0]
        information = (form[x, x] + form[x, x].T) / 2 * not_constant
        return information, (information, form[z])

    blocks = jax.vmap(_blocks)(systems)
    information, rows = jax.lax.scan(step, jnp.zeros((size, size)), blocks, reverse=True)[1]
    return Backward(information, -rows[:, :, x], -rows[:, :, z])


class InitialProposal(NamedTuple):
    """A law `N(mean, root root')` for the standard normal draws behind `s[0]`."""

    mean: Float[Array, " r"]
    root: Float[Array, "r r"]


def tilted_start(
    initial: InitialLaw, centre: Float[Array, " n"], information: Array
) -> InitialProposal:
    size = initial.root.shape[1]
    if size == 0:
        return InitialProposal(jnp.zeros(0), jnp.zeros((0, 0)))
    reach = initial.root.T @ information[:-1]
    lower = jnp.linalg.cholesky(jnp.eye(size) + reach[:, :-1] @ initial.root)
    root = jax.scipy.linalg.solve_triangular(lower, jnp.eye(size), lower=True).T
    return InitialProposal(
        -root @ (root.T @ (reach @ jnp.append(initial.mean - centre, 1.0))), root
    )


def smooth(
    initial: InitialLaw, path: Path, systems: LinearisedPeriod, back: Backward
) -> tuple[Path, Float[Array, "T m"]]:
    """The smoothed path of the linearised model, and its shocks' variances."""
    m = path.shocks.shape[1]
    start = tilted_start(initial, path.states[0], back.information[0])
    onward = jax.vmap(lambda system: system.in_z(system.dynamics))(systems)
    impact = onward[:, :, :m]
    closed = onward[:, :, m:] + impact @ back.feedback

    def mean_step(x: Array, matrix: Array) -> tuple[Array, Array]:
        return matrix @ x, x

    def cov_step(cov: Array, matrices: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, fresh = matrices
        return apply(matrix, apply(matrix, cov).T) + fresh, cov

    first = jnp.append(initial.mean + initial.root @ start.mean - path.states[0], 1.0)
    last, means = jax.lax.scan(mean_step, first, closed)
    root = jnp.pad(initial.root @ start.root, ((0, 1), (0, 0)))
    _, covs = jax.lax.scan(cov_step, root @ root.T, (closed, impact @ back.cov @ impact.mT))
    z = jnp.sum(back.feedback * means[:, None], axis=2)
    z_cov = back.cov + back.feedback @ covs @ back.feedback.mT
    states = path.states + jnp.concatenate([means, last[None]])[:, :-1]
    variances = jnp.sum((systems.root @ z_cov) * systems.root, axis=2)
    return Path(states, jnp.sum(systems.root * z[:, None], axis=2)), variances


_ITERATIONS = 3
# The ranges of `_nonlinearity` over which blind draws are mixed in, and the guide is given up.
_DEFEND, _GIVE_UP = (0.03, 0.1), (0.1, 0.3)
_DEFENSIVE_SHARE = 0.25
# An error's share of its row's variance. Over this range Newton's method takes the row over, since
# no Gaussian proposal could follow so thin a curved ridge. Below `_EXACT` the error is ignored.
_TIGHT, _EXACT = (2e-6, 2e-5), 1e-14


class GuidedInputs(NamedTuple):
    """One date, or all along a leading axis. `x` is `(s - centre, 1)`."""

    cells: Observations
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
    hints: ScaleProposal


class Guide(NamedTuple):
    dates: GuidedInputs
    # The share of particles that are drawn blindly, which bounds the weights.
    defensive: Float[Array, ""] | None


class _Fit(NamedTuple):
    """A linearisation along `around`, and the smoothed path and scales that it implies."""

    around: Path
    used: ScalePath
    systems: LinearisedPeriod
    information: Float[Array, "T n+1 n+1"]
    path: Path
    scales: ScalePath


def make_guide(
    space: StateSpace,
    cells: Observations,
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
        first = backward(jax.tree.map(lambda array: array[:1], fit.systems))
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
    cells = _tightened(
        cells, jnp.where(finite, jax.vmap(LinearisedPeriod.spread)(fit.systems), 0.0)
    )
    dates = GuidedInputs(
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
    space: StateSpace, cells: Observations, outer: tuple[int, ...], path: Path, scales: ScalePath
) -> LinearisedPeriod:
    law = space.shocks
    roots = jax.vmap(law.root_at)(cells.t) * ~np.isin(np.arange(law.size), outer)
    roots = jnp.exp(scales.log_scales(law))[:, :, None] * roots
    return linearise(space, cells, path, scales.volatility, roots, calm=bool(outer))


def _iterate(space: StateSpace, cells: Observations, outer: tuple[int, ...]) -> _Fit:
    """Gauss-Newton from the model's mean, with the scales fitted again at each step."""
    law, periods = space.shocks, cells.t.shape[0]

    def improve(path: Path, used: ScalePath) -> _Fit:
        systems, scales = _linearise(space, cells, outer, path, used), used
        back = backward(systems)
        smoothed, variances = smooth(space.initial, path, systems, back)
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
def _along_fixed_path(problem: tuple[StateSpace, Observations], *, outer: tuple[int, ...]) -> _Fit:
    return _iterate(*problem, outer)


@_along_fixed_path.def_jvp
def _last_pass(primals: tuple, tangents: tuple, *, outer: tuple[int, ...]) -> tuple[_Fit, _Fit]:
    space, cells = jax.lax.stop_gradient(primals[0])
    fit = _iterate(space, cells, outer)

    def again(problem: tuple[StateSpace, Observations]) -> _Fit:
        systems = _linearise(*problem, outer, fit.around, fit.used)
        return fit._replace(systems=systems, information=backward(systems).information)

    return eqx.filter_jvp(again, primals, tangents)


def _nonlinearity(space: StateSpace, cells: Observations, fit: _Fit) -> Float[Array, ""]:
    """The squared linearisation error after two typical shocks, over the data's variance.

    It is that of the worst series, averaged over dates. It is also large if the smoother has not
    settled. Above about a tenth a series may have several explanations, and the smoother sees one.
    """
    systems, (periods, m) = fit.systems, fit.path.shocks.shape
    shocks = systems.root @ normals(jnp.uint64(0), 0, (periods, m, 4))
    pushed = jnp.roll(systems.dynamics[:, :-1, :m] @ shocks, 1, axis=0).at[0].set(0.0)
    states, shocks = fit.path.states[:-1, :, None] + pushed, fit.path.shocks[:, :, None] + shocks
    true = jax.vmap(outcomes, (None, 0, 0, 0, 0))(space, cells, fit.used.volatility, states, shocks)
    centres, n = fit.around.states[:, :, None], states.shape[1]
    inputs = jnp.concatenate([shocks, states - centres[:-1], jnp.ones_like(shocks[:, :1])], axis=1)
    state_miss = true[:, :n] - centres[1:] - systems.dynamics[:, :-1] @ inputs
    carried = systems.misfit[:, :, m:-1] @ jnp.roll(state_miss, 1, axis=0).at[0].set(0.0)
    miss = true[:, n:] - systems.misfit @ inputs + carried
    spread = jax.vmap(LinearisedPeriod.spread)(systems) + jnp.mean(
        (systems.misfit[:, :, m:-1] @ pushed) ** 2, 2
    )
    return jnp.max(jnp.mean(miss**2 / spread[:, :, None], axis=(0, 2)))


def _tightened(cells: Observations, spread: Float[Array, "T p"]) -> Observations:
    loose = cells.seen & (cells.variances > _EXACT * spread)
    known = loose & (spread > 0)
    share = jnp.where(known, cells.variances, 1.0) / jnp.where(known, spread, 1.0)
    exact = cells.seen & ~loose
    return cells._replace(exact=exact, pull=jnp.where(exact, 1.0, 1 - _ramp(share, *_TIGHT)))


def _ramp(value: Array, low: float, high: float) -> Array:
    """From 0 at `low` to 1 at `high`, with two continuous derivatives."""
    x = jnp.clip((value - low) / (high - low), 0, 1)
    return x**3 * (10 - 15 * x + 6 * x**2)
