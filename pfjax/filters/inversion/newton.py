"""One Newton step towards the most likely path, and the Gaussian approximation that it makes.

Solving date by date from a trial start can amplify its error until some date has no root. So the
step moves the whole path at once, by sequential quadratic programming with the states as unknowns
too (Bock and Plitt, 1984). A path need not fit the data until the steps converge. A step is one
backward Riccati recursion and one forward pass, and so is linear in the number of dates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from pfjax.filters.inversion.density import Density, Volatilities
from pfjax.filters.inversion.system import Expansion
from pfjax.linalg.batched import apply, inverse_root, solve


class Path(NamedTuple):
    """A trial path.

    Attributes:
        start: The standard normal numbers behind `s[0]`.
        x: Each date's disturbances and previous state, as in `system.py`.
        multipliers: The Lagrange multipliers of the rows of `F`.
        volatilities: The approximate law of the log-volatilities along the path.
        hidden: The share of each disturbance's variance that the data leave unresolved, given the
            previous state.
    """

    start: Float[Array, " r"]
    x: Float[Array, "T M+n"]
    multipliers: Float[Array, "T n+p"]
    volatilities: Volatilities
    hidden: Float[Array, "T M"]


class Rule(NamedTuple):
    """How one date's disturbances are drawn and solved, or all dates' along a leading axis.

    Attributes:
        x: The point at which the date was linearised.
        feedback: The mean change in the disturbances, as a function of `(change in s, 1)`.
        free: The projection on the directions that leave the linearised observables unchanged.
        root: The disturbances vary about their mean by `free @ root @ e`, for standard normal `e`.
        solved: A right inverse of the observables' Jacobian. The data are met along its columns.
        log_volume: The log of the volume that a unit cube of `e` and of the data maps to.
    """

    x: Float[Array, " M+n"]
    feedback: Float[Array, "M n+1"]
    free: Float[Array, "M M"]
    root: Float[Array, "M M"]
    solved: Float[Array, "M p"]
    log_volume: Float[Array, ""]


class Proposal(NamedTuple):
    """The Gaussian approximation that one Newton step makes.

    Attributes:
        path: The path after the step, which is the approximation's mean.
        root: A triangular root of the covariance of `path.start`.
        rules: The law of each date's disturbances, given the previous state.
        precision: Each disturbance's mean precision.
        changes: The size of the step in each disturbance, in its s.d.
        determinants: Those of the observables' Jacobians, relative to the linear model's. One is
            zero at a fold, where two roots meet, and negative beyond it.
    """

    path: Path
    root: Float[Array, "r r"]
    rules: Rule
    precision: Float[Array, "T M"]
    changes: Float[Array, "T M"]
    determinants: Float[Array, " T"]


def density_of(model: Expansion) -> Density:
    return Density.of(model.system.space.shocks, model.system.size, model.system.live)


def newton_step(model: Expansion, path: Path, share: Array | float) -> Proposal:
    """Minimise a quadratic approximation of minus the log-density, under the linearised equations.

    The density is that of the start and of the free directions of the disturbances. So it includes
    the Jacobian of the directions that are solved for.
    """
    system, density = model.system, density_of(model)
    initial, size, seen = system.space.initial, system.size, system.seen
    n, w = len(initial.mean), path.x[:, :size]
    extra = model.remainder(path.x, path.multipliers)
    k = extra.slopes.shape[2]
    slopes = model.tangent + share * jnp.pad(extra.slopes, ((0, 0), (0, 0), (0, size + n - k)))
    values = model.level + jnp.sum(model.tangent * path.x[:, None], axis=2) + share * extra.values
    # The last state is no unknown, and nothing depends on it.
    defects = values[:, :n] - jnp.roll(path.x[:, size:], -1, axis=0)
    dynamics = jnp.concatenate([slopes[:, :n], defects[:, :, None]], axis=2)
    dynamics = jnp.pad(dynamics, ((0, 0), (0, 1), (0, 0))).at[:, -1, -1].set(1.0)
    misfit = jnp.concatenate([slopes[:, n:], values[:, n:, None]], axis=2) * seen[:, :, None]

    impact, unseen = misfit[:, :, :size], ~seen[:, :, None] * np.eye(seen.shape[1])
    whiten = jnp.moveaxis(inverse_root(jnp.moveaxis(impact @ impact.mT + unseen, 0, -1)), -1, 0)
    log_det = jnp.sum(jnp.log(jnp.diagonal(whiten, axis1=1, axis2=2)), axis=1)
    solved = (whiten @ impact).mT @ whiten
    free = jnp.eye(size) - solved @ impact
    relative = (model.tangent[:, n:, :size] * seen[:, :, None]) @ solved + unseen
    determinants = 1 / solve(jnp.moveaxis(relative, 0, -1), jnp.zeros(seen.shape[::-1]))[1]

    volatilities = density.refit(path.volatilities, w, path.hidden)
    precision, stiffness = density.quadratic(volatilities, w, path.hidden)
    bends = share * jnp.einsum("tiwk,twj->tijk", extra.bends, solved)
    gradient = jnp.trace(bends, axis1=1, axis2=2).at[:, :size].add(precision * w)
    hessian = share * extra.curvature - jnp.einsum("tijk,tjil->tkl", bends, bends)
    hessian += jnp.pad(stiffness, ((0, 0), (0, k - size)))[:, :, None] * np.eye(k)

    held = -solved @ misfit[:, :, size:]
    # A product with a transposed matrix is eight times slower, so the transposes are stored.
    dates = dynamics, dynamics.mT, hessian, gradient, held, free
    first, kept = jax.lax.scan(_backward, jnp.zeros((n + 1, n + 1)), dates, reverse=True)
    later, feedback, pull, root, log_root = kept
    # The start is written in its own coordinates, from zero, so that the path need not agree.
    gap = jnp.append(initial.mean - system.space.rest - path.x[0, size:], 1.0)
    reach = initial.root.T @ first[:n]
    start_root = _inverse_factor(jnp.eye(len(reach)) + reach[:, :n] @ initial.root)[0].T
    start = -start_root @ (start_root.T @ (reach @ gap))
    if len(start) and not system.space.shocks.gaussian:
        columns = jnp.pad(initial.root @ start_root, ((0, 1), (0, 0)))
        responses = _forward(columns, dynamics, feedback)[0][:, :size]
        excess = density.excess(volatilities, w, path.hidden, responses)
        # The fourth power keeps the precision positive, and is small where that is sound.
        precise = np.eye(len(start)) - excess + 0.15 * jnp.linalg.matrix_power(excess, 4)
        widen = _inverse_factor(precise)[0].T
        step = solve_triangular(start_root, start - path.start)
        start_root = start_root @ widen
        # Far from the mode, the shorter step is the safer one.
        start += (path.start + start_root @ (widen.T @ step) - start) / (1 + step @ step)
    steps, onward = _forward(gap.at[:n].add(initial.root @ start), dynamics, feedback)
    costates = jnp.sum(later * onward[:, None], axis=2)
    prices = -jnp.einsum("twp,tw->tp", solved, jnp.sum(pull * steps[:, None, size:], axis=2))
    multipliers = jnp.concatenate([costates, prices], axis=1)
    hidden = jnp.minimum(jnp.sum((free @ root) ** 2, axis=2) * stiffness, 1.0)
    moved = Path(start, path.x + steps[:, :-1], multipliers, volatilities, hidden)
    rules = Rule(path.x, feedback, free, root, solved, log_root + log_det)
    shift = density.sd * (volatilities.mean - path.volatilities.mean)
    changes = jnp.abs(steps[:, :size]) * jnp.sqrt(precision) + jnp.abs(shift)
    return Proposal(moved, start_root, rules, precision, changes, determinants)


def _forward(first: Array, dynamics: Array, feedback: Array) -> tuple[Array, Array]:
    """Follow a change in `(s[0], 1)`, and give those in each date's `(x, 1)` and next `(s, 1)`."""

    def step(change: Array, date: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        whole = jnp.concatenate([date[1] @ change, change])
        onward = date[0] @ whole
        return onward, (whole, onward)

    return jax.lax.scan(step, first, (dynamics, feedback))[1]


def _backward(later: Array, date: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
    """Take the cost of the later dates, a quadratic form in `(change in s, 1)`, one date back."""
    dynamics, transposed, hessian, gradient, held, free = date
    size, width = len(free), dynamics.shape[1]
    linear = jnp.pad(gradient, (0, width - len(gradient)))[:, None] * np.eye(1, width, width - 1)
    own = jnp.pad(hessian, (0, width - len(hessian))) + linear + linear.T
    form = transposed @ (later @ dynamics) + own
    inner, cross = form[:size, :size], form[:size, size:]
    whiten, log_root = _inverse_factor(apply(apply(free, inner), free) + np.eye(size) - free)
    feedback = held - (apply(whiten.T, apply(whiten, free))) @ (inner @ held + cross)
    pull = cross + inner @ feedback
    cost = form[size:, size:] + form[size:, :size] @ feedback + apply(feedback.T, pull)
    return (cost + cost.T) / 2, (later[:-1], feedback, pull, whiten.T, log_root)


def _inverse_factor(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """Invert a Cholesky factor, and give the log-determinant of that inverse."""
    lower = jnp.linalg.cholesky(matrix)
    inverse = solve_triangular(lower, jnp.eye(len(lower)), lower=True)
    return inverse, -jnp.sum(jnp.log(jnp.diagonal(lower)))
