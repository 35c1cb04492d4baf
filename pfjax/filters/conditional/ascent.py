"""The fit of the importance density that goes on until it has converged.

The fixed steps of `fitting.fit_by_regression` see each date and each block of `h` apart. They can
swing between two paths where the data tie many rows together, or stall where one variance is too
small to matter. A filter that follows them is then wrong by far more than it varies with the key.
Here the mean path climbs the mean log-weight by L-BFGS, with those steps as its preconditioner.

The number of steps varies, so this fit has no derivative. `converged` serves the methods that need
none. `smooth` keeps the fixed steps, and their derivative, wherever they come near enough.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pfjax.filters.conditional import density, fitting
from pfjax.filters.conditional.density import ImportanceParameters
from pfjax.filters.conditional.fitting import SCALING_STEPS, Fit, times
from pfjax.filters.conditional.forms import ConditionallyLinear
from pfjax.filters.conditional.kalman import ConditionalInputs

_MOST_STEPS, _HISTORY = 80, 6
# The fit ends after this many steps in a row that gain less than this for each row of `h`.
_CALM_STEPS, _TOLERANCE = 2, 0.001
# The fixed steps are kept if the ascent gains less than this, and dropped if it gains twice this.
_NEAR = 1.0
# The longest move of any cell of `h`, and the length below which a move is never taken back.
_LONGEST_MOVE, _SHORT_MOVE = 4.0, 0.05
# A step is taken to have met at least this share of the curvature that it expected (Powell, 1978).
_LEAST_CURVATURE = 0.2

# A path of `h`, or a change in one, stacked on the same for minus the gradient of its log prior.
# The second is linear in the first. It is carried along, since the prior may have no precision.
Path = Float[Array, "2 T k"]


class _Ascent(NamedTuple):
    """The fit after some steps.

    Attributes:
        path: The mean path.
        value, gain: The mean log-weight, and its rise since the start.
        gradient: That of the value, in the mean path.
        curvature, variance: Those of the factors, and of the draws of `h`.
        moves, falls: The last moves of the path, and the fall of the gradient over each.
        radius: The longest move of a cell that the next step may make.
        calm: The number of steps in a row that have gained next to nothing.
    """

    path: Path
    value: Float[Array, ""]
    gain: Float[Array, ""]
    gradient: Float[Array, "T k"]
    curvature: Float[Array, "T k k"]
    variance: Float[Array, "T k"]
    moves: Float[Array, "history 2 T k"]
    falls: Float[Array, "history T k"]
    radius: Float[Array, ""]
    calm: Int[Array, ""]


def converged(form: ConditionallyLinear, sample: ConditionalInputs) -> Fit:
    """Fit the factors from the prior's mean path, with no derivative."""
    return _climb(*jax.lax.stop_gradient((form, sample)), None)[0]


def smooth(form: ConditionallyLinear, sample: ConditionalInputs) -> Fit:
    """Fit the factors by the fixed steps, and go on from there if those fall short."""
    fixed = fitting.fit_by_regression(form, sample)
    better, gain = _climb(*jax.lax.stop_gradient((form, sample, fixed)))
    beyond = jnp.clip(jnp.nan_to_num(gain / _NEAR - 1), 0.0, 1.0)
    share = beyond**2 * (3 - 2 * beyond)
    return jax.tree.map(lambda a, b: a + jnp.where(share > 0, share * (b - a), 0.0), fixed, better)


def _climb(
    form: ConditionallyLinear, sample: ConditionalInputs, start: Fit | None
) -> tuple[Fit, Float[Array, ""]]:
    """Climb from `start`, or from the prior. Return the fit, and the mean log-weight's gain."""
    periods, k = sample.t.shape[0], form.size
    normals = jnp.asarray(fitting.fixed_normals(periods, k, form.block))
    prior, zero = Fit.first(form, periods), jnp.zeros((periods, k))
    tolerance, renewal = _TOLERANCE * k, fitting.schedule(form).share

    def step(state: tuple[Array, _Ascent]) -> tuple[Array, _Ascent]:
        count, now = state
        direction, deviations, divergence = _direction(form, now, normals)
        length = jnp.max(jnp.abs(direction[0]))
        # The first steps go all the way to the start: a given one, or one on the data's scale.
        forced = count <= SCALING_STEPS
        share = jnp.where(forced, 1.0, jnp.minimum(1.0, now.radius / length))
        move = share * direction
        centre, pull = path = now.path + move
        found = fitting.regress(form, sample, centre, deviations)
        value = found.value - divergence - jnp.vdot(pull, centre - prior.centre) / 2
        gradient = found.score - pull
        before, after = jnp.vdot(now.gradient, move[0]), jnp.vdot(gradient, move[0])
        small = (jnp.abs(value - now.value) < 2 * tolerance) & (before <= 2 * tolerance * share)
        fall = _damped(now.gradient - gradient, share * now.gradient, move[0])
        taken = _Ascent(
            path=path,
            value=value,
            gain=jnp.where(forced, 0.0, now.gain + value - now.value),
            gradient=gradient,
            curvature=now.curvature + renewal * (found.curvature - now.curvature),
            variance=jnp.mean(deviations**2, axis=-1),
            moves=jnp.concatenate([(move * ~forced)[None], now.moves[:-1]]),
            falls=jnp.concatenate([fall[None], now.falls[:-1]]),
            radius=jnp.minimum(2 * now.radius, _LONGEST_MOVE),
            calm=(now.calm + 1) * (small & ~forced),
        )
        shift = zero + fitting.shift_to_scale(form, found.score)
        scaled = now._replace(path=path, gradient=times(now.curvature, shift))
        # The value moves with the curvature too, so only an overshoot of the path is taken back.
        good = (value > now.value) | (after > -before) | (share * length < _SHORT_MOVE)
        refused = now._replace(radius=share * length / 3)
        later = _choose(forced | (good & jnp.isfinite(value)), taken, refused)
        return count + 1, _choose(count < SCALING_STEPS, scaled, later)

    def unfinished(state: tuple[Array, _Ascent]) -> Array:
        count, now = state
        return (count < _MOST_STEPS) & (now.calm < _CALM_STEPS) & ~jnp.isnan(now.value)

    given = start or prior
    first = _Ascent(
        path=jnp.stack([prior.centre, zero]),
        value=jnp.array(-jnp.inf),
        gain=jnp.array(0.0),
        gradient=given.pull + times(given.curvature, given.centre - prior.centre),
        curvature=given.curvature,
        variance=zero,
        moves=jnp.zeros((_HISTORY, 2, periods, k)),
        falls=jnp.zeros((_HISTORY, periods, k)),
        radius=jnp.array(_LONGEST_MOVE / 2),
        calm=jnp.array(0),
    )
    _, last = jax.lax.while_loop(
        unfinished, step, (jnp.array(SCALING_STEPS if start else 0), first)
    )
    return Fit(last.path[0], last.path[1], last.curvature, last.variance), last.gain


def _direction(
    form: ConditionallyLinear, now: _Ascent, normals: Float[Array, "T k 1+pairs"]
) -> tuple[Path, Float[Array, "T k pairs"], Float[Array, ""]]:
    """Compute the direction of L-BFGS, whose first inverse Hessian is the density's covariance.

    Returns:
        The direction; the deviations of some draws from their mean; and the part of the density's
        Kullback-Leibler divergence from the prior that does not depend on that mean.
    """
    products = jnp.sum(now.moves[:, 0] * now.falls, axis=(1, 2))
    inverses = jnp.where(products > 0, 1 / products, 0.0)

    def take_off(rest: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        move, fall, inverse = row
        weight = inverse * jnp.vdot(move[0], rest)
        return rest - weight * fall, weight

    def put_back(direction: Path, row: tuple[Array, ...]) -> tuple[Path, None]:
        move, fall, inverse, weight = row
        return direction + (weight - inverse * jnp.vdot(fall, direction[0])) * move, None

    history, (centre, pull) = (now.moves, now.falls, inverses), now.path
    rest, weights = jax.lax.scan(take_off, now.gradient, history)
    factors = ImportanceParameters(pull + rest + times(now.curvature, centre), now.curvature)
    chain = density.from_factors(form.process, factors)
    drawn = density.draw(chain, normals)
    newton = drawn.h[..., 0] - centre
    direction = jnp.stack([newton, rest - times(now.curvature, newton)])
    direction, _ = jax.lax.scan(put_back, direction, (*history, weights), reverse=True)
    shocks = drawn.innovations[..., 1:] - drawn.innovations[..., :1]
    squares = jnp.mean(shocks**2 - normals[..., 1:] ** 2, axis=-1)
    deviations = drawn.h[..., 1:] - drawn.h[..., :1]
    return direction, deviations, jnp.sum(squares) / 2 - jnp.sum(chain.log_det)


def _damped(fall: Array, expected: Array, move: Array) -> Float[Array, "T k"]:
    """Mix the gradient's fall with the expected one, until it shows enough curvature.

    Where the value is flat or convex, the next step is then several times as long.
    """
    met, foreseen = jnp.vdot(fall, move), jnp.vdot(expected, move)
    flat = (met < _LEAST_CURVATURE * foreseen) & (foreseen > 0)
    share = jnp.where(flat, (1 - _LEAST_CURVATURE) * foreseen / (foreseen - met), 1.0)
    return expected + share * (fall - expected)


def _choose(condition: Array, first: _Ascent, second: _Ascent) -> _Ascent:
    return jax.tree.map(partial(jnp.where, condition), first, second)
