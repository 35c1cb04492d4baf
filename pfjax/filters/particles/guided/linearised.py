"""The model linearised along a path, and its backward information filter and smoother.

With `x = (s - path, 1)`, an information matrix `O` stands for the function `exp(-x' O x / 2)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.filters.particles.kernels.observations import Cells
from pfjax.linalg.batched import apply
from pfjax.statespace.space import InitialLaw, Now, StateSpace


class Path(NamedTuple):
    states: Float[Array, "T+1 n"]
    shocks: Float[Array, "T m"]


class System(NamedTuple):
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
    space: StateSpace, cells: Cells, h: Array, state: Array, shocks: Array
) -> Float[Array, "n+p N"]:
    """The next state, above minus the residuals."""
    period = space.given(
        state, Now(cells.t, jnp.broadcast_to(h[:, None], (len(h), state.shape[1])))
    )
    return jnp.concatenate([period.transition(shocks), -cells.residuals(period.observe(shocks))])


def linearise(
    space: StateSpace, cells: Cells, path: Path, volatility: Array, roots: Array, *, calm: bool
) -> System:
    """If `calm`, derivatives in the state are taken at zero shocks.

    A state that only scales shocks then drops out. A smoother would otherwise raise it without
    limit, to make the standardised shocks small.
    """
    n, m = path.states.shape[1], path.shocks.shape[1]

    def one(
        cells: Cells, state: Array, shocks: Array, later: Array, h: Array, root: Array
    ) -> System:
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
        return System(dynamics, rows[n:], root, jnp.where(cells.seen, cells.variances, 1.0))

    return jax.vmap(one)(cells, path.states[:-1], path.shocks, path.states[1:], volatility, roots)


class Backward(NamedTuple):
    """One date given its own and all later data."""

    # Their density, in the `x` before the date.
    information: Float[Array, "n+1 n+1"]
    # `z` is Gaussian, with mean `feedback @ x` and covariance `cov`.
    feedback: Float[Array, "m n+1"]
    cov: Float[Array, "m m"]


def _blocks(system: System) -> tuple[Array, Array]:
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


def backward(systems: System) -> Backward:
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


class Start(NamedTuple):
    """A law `N(mean, root root')` for the standard normal draws behind `s[0]`."""

    mean: Float[Array, " r"]
    root: Float[Array, "r r"]


def tilted_start(initial: InitialLaw, centre: Float[Array, " n"], information: Array) -> Start:
    size = initial.root.shape[1]
    if size == 0:
        return Start(jnp.zeros(0), jnp.zeros((0, 0)))
    reach = initial.root.T @ information[:-1]
    lower = jnp.linalg.cholesky(jnp.eye(size) + reach[:, :-1] @ initial.root)
    root = jax.scipy.linalg.solve_triangular(lower, jnp.eye(size), lower=True).T
    return Start(-root @ (root.T @ (reach @ jnp.append(initial.mean - centre, 1.0))), root)


def smooth(
    initial: InitialLaw, path: Path, systems: System, back: Backward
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
