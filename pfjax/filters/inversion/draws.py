"""Importance sampling around the mode: draw what the data leave free, and solve for the rest.

A draw takes its start from a Student t. At each date it takes the free directions of the
disturbances from their Gaussian law given its own state, and Newton's method then moves the other
directions until the observables equal the data. Its weight is

    p(start) p(w[1..T]) / (q(start, free directions) * prod |Jacobian of the solved directions|),

whose mean is the likelihood of the main branch, whatever the proposal `q`. Draws come in
antithetic pairs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.filters.base import LOG_2PI, Randomness
from pfjax.filters.inversion.density import log_student
from pfjax.filters.inversion.mode import propose, search
from pfjax.filters.inversion.newton import Proposal, Rule, density_of
from pfjax.filters.inversion.suitability import correlated, unexpected_errors
from pfjax.filters.inversion.system import Date, Expansion, System
from pfjax.filters.particles.draws import Shapes, date_draws, open_draws
from pfjax.filters.particles.kernels.exact_series import newton, with_derivatives
from pfjax.linalg.batched import total
from pfjax.statespace.space import Period

# The degrees of freedom of the start's proposal, less its dimension, and those of a date's.
_START_DF, _DATE_DF = 8, 8
# Newton stops at this share of a series' s.d., or at the rounding error of its level.
_TOLERANCE, _ROUNDING = 1e-7, 1e-14


class Drawn(NamedTuple):
    """Weighted paths that reproduce the data.

    Attributes:
        start: The state before the first date.
        w: The disturbances.
        found: Whether each date had a root. A path that lacks one has weight zero.
    """

    log_weights: Float[Array, " N"]
    start: Float[Array, "n N"]
    w: Float[Array, "T M N"]
    found: Bool[Array, "T N"]


def shapes(system: System, count: int) -> Shapes:
    """Give the shapes of the standard normal numbers behind `count` draws."""
    pairs, r = -(-count // 2), system.space.initial.root.shape[1]
    moves = system.size + _DATE_DF * (not system.space.shocks.gaussian)
    return Shapes((2 * r + _START_DF, pairs), (moves, pairs), (0,))


def log_weights(
    system: System, randomness: Randomness, count: int, *, rough: bool
) -> Float[Array, " count"]:
    """Find the mode, and draw around it. Every weight is zero if there is none.

    A `rough` gradient is cheaper. It estimates the same score, but is not quite the derivative.
    """
    model, space = Expansion(system), system.space
    found = search(model)
    # With a volatility or tails the Hessian is approximate, so the steps converge more slowly.
    steps = 2 if rough or space.shocks.gaussian else 6
    drawn = draw(model, propose(model, found.kept, steps), randomness, count)
    unsuited = correlated(space).any() | unexpected_errors(space, system.noisy).any()
    return jnp.where(found.arrived & ~unsuited, drawn.log_weights, -jnp.inf)


def draw(model: Expansion, proposal: Proposal, randomness: Randomness, count: int) -> Drawn:
    """Make `count` weighted draws. With no randomness each is the mode, with Laplace's weight."""
    system = model.system
    space, size, sizes = system.space, system.size, shapes(system, count)
    normals, tokens = open_draws(randomness, sizes, len(system.y))

    def spherical(normals: Array, rows: int, heavy: Array | bool) -> Array:
        """Pair the first `rows`, and if `heavy` divide them by a chi made of the other rows."""
        if len(normals) > rows and randomness is not None:
            chi = jnp.sqrt(total(normals[rows:] ** 2) / (len(normals) - rows))
            normals = normals / jnp.where(heavy, chi, 1.0)
        return jnp.concatenate([normals[:rows], -normals[:rows]], axis=1)[:, :count]

    def log_spherical(
        squares: Array, dimension: Array | int, df: int, heavy: Array | bool
    ) -> Array:
        normal = -(dimension * LOG_2PI + squares) / 2
        student = log_student(squares, dimension, df, df)
        return normal if randomness is None else jnp.where(heavy, student, normal)

    def step(state: Array, inputs: tuple[Date, Rule, Array, Array]) -> tuple[Array, tuple]:
        date, rule, live, token = inputs
        seen = jnp.sum(~jnp.isnan(date.y))
        # A shock with a volatility or tails that the data leave free needs a heavy-tailed proposal.
        heavy = live & (seen < space.shocks.size) & (not space.shocks.gaussian)
        e = spherical(date_draws(token, sizes).moves, size, heavy)
        spread = rule.root @ e
        loose = rule.free @ spread
        log_proposal = log_spherical(
            total(e**2 - (spread - loose) ** 2), size - seen, _DATE_DF, heavy
        )
        change = rule.feedback[:, :-1] @ (state - rule.x[size:, None]) + rule.feedback[:, -1:]
        period = system.period(state, date)
        w, det = solve_date(period, date, rule, rule.x[:size, None] + change + loose)
        found = det > 0
        # A path without a root rejoins the mode, so that no overflow spoils the gradient.
        w = jnp.where(found, w, rule.x[:size, None])
        state = period.transition(date.shocks @ w) - space.rest[:, None]
        log_weights = rule.log_volume - jnp.log(jnp.where(found, det, 1.0)) - log_proposal
        return state, (log_weights, w, found)

    r = len(proposal.path.start)
    e = spherical(normals, r, True)
    z = proposal.path.start[:, None] + proposal.root @ e
    log_weights = jnp.sum(jnp.log(jnp.diagonal(proposal.root))) - (r * LOG_2PI + total(z**2)) / 2
    log_weights -= log_spherical(total(e**2), r, r + _START_DF, True)
    start = space.initial.mean[:, None] + space.initial.root @ z
    inputs = system.dates(), proposal.rules, system.live, tokens
    first = start - space.rest[:, None]
    by_date, w, found = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), first, inputs)[1]
    log_weights += jnp.sum(by_date, axis=0) + density_of(model).log(proposal.path.volatilities, w)
    return Drawn(jnp.where(found.all(axis=0), log_weights, -jnp.inf), start, w, found)


def date_equations(period: Period, date: Date, rule: Rule, w: Float[Array, "M N"]) -> tuple:
    """Write a date's data as equations in the steps from `w` along the columns of `rule.solved`.

    Returns:
        The equations, their Jacobian, which is the identity at the mode, and their tolerance.
    """
    seen = ~jnp.isnan(date.y)
    in_shocks = seen[:, None, None] * (date.shocks @ rule.solved).T
    constant = jnp.where(seen[:, None], date.errors @ rule.solved, np.eye(len(seen)))

    def equations(steps: Array) -> Array:
        return seen[:, None] * date.misfit(period, w + rule.solved @ steps)

    def jacobian(steps: Array) -> Array:
        slopes = period.jacobian(date.shocks @ (w + rule.solved @ steps))
        return in_shocks @ slopes + constant[:, :, None]

    sd = jax.lax.rsqrt(total(rule.solved**2) + ~seen)
    tolerance = _TOLERANCE * sd + _ROUNDING * jnp.abs(jnp.nan_to_num(date.y))
    return equations, jacobian, jax.lax.stop_gradient(tolerance[:, None])


def solve_date(period: Period, date: Date, rule: Rule, w: Array) -> tuple[Array, Array]:
    """Move `w` to the root, and give the Jacobian's determinant, or zero if there is no root."""
    equations, jacobian, tolerance = date_equations(period, date, rule, w)
    start = jnp.zeros((len(date.y), w.shape[1]))
    root = newton(equations, jacobian, start, tolerance, oriented=True)
    steps, det = with_derivatives(equations, jacobian, *root)
    return w + rule.solved @ steps, det
