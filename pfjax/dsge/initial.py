"""The law of the state before the first observation, under a linear law of motion.

Solutions of every order start from the law of their first-order part.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.dsge.eigenvalues import UNIT_RADIUS, unit_radius
from pfjax.dsge.symbolic.equations import STABLE_RADIUS
from pfjax.linalg.covariance import covariance_root, stationary_covariance
from pfjax.linalg.sylvester import sylvester
from pfjax.statespace.space import Affine, InitialLaw, LinearSpace

STARTS = ("stationary", "steady_state", "diffuse", "wide")
# How far inside the unit circle the first separating circle lies. It is no round number, so
# that no calibrated root lies on it.
_FIRST_GAP = 0.00731
_SIGN_STEPS = 60
_SQUARINGS = 32
WIDE_VARIANCE = 10.0


class Start(NamedTuple):
    """The law of `s[0]`.

    Attributes:
        law: The law itself.
        stable: The projection on the directions that have a stationary law, along the others.
        exists: Whether those directions have one. A unit root rules out the stationary start.
    """

    law: InitialLaw
    stable: Float[Array, "s s"]
    exists: Bool[Array, ""] | bool


def first_order_start(
    init: str,
    transition: Float[Array, "s s"],
    loading: Float[Array, "s m"],
    radius: float = STABLE_RADIUS,
) -> Start:
    """Compute the law of `s[0]` for `s[t] = transition @ s[t-1] + loading @ z[t]`.

    Args:
        init: "steady_state" starts at zero. "stationary" takes the covariance that solves the
            Lyapunov equation. "diffuse" is flat along the unit roots, and stationary along the
            rest.
        transition: The response to the last state.
        loading: The response to `z`, which is standard normal.
        radius: The modulus up to which a root is stable. One as far below 1 is a unit root too.
    """
    size = len(transition)
    mean, stable, diffuse = jnp.zeros(size), jnp.eye(size), None
    if init == "steady_state":
        return Start(InitialLaw(mean, jnp.zeros((size, 0))), stable, True)
    if init == "diffuse":
        unit = _unit_projection(unit_radius(radius), transition)
        stable = stable - unit
        # The orthogonal projection on the same directions, so that each has the same weight.
        diffuse = jnp.linalg.solve(unit.T - stable, unit.T).T
        if radius > STABLE_RADIUS:
            # Dynare's flat density is that of `s[1]`, which differs unless the roots multiply to 1.
            growth = jnp.linalg.slogdet(transition @ unit + stable)[1]
            diffuse *= jnp.exp(-growth / jnp.maximum(jnp.trace(unit), 1.0))
        transition, loading = stable @ transition, stable @ loading
    cov = stationary_covariance(transition, loading @ loading.T)
    # Rounding error can leave a unit root just under one, with a finite but meaningless variance.
    exists = jnp.isfinite(cov).all() & _dies_out(jax.lax.stop_gradient(transition) / UNIT_RADIUS)
    law = InitialLaw(mean, covariance_root(cov), diffuse, cov=cov, stationary=diffuse is None)
    return Start(law, stable, exists)


def _dies_out(matrix: Float[Array, "s s"]) -> Bool[Array, ""]:
    """Test whether all roots are inside the unit circle, by seeking a power of norm below 1."""
    power, _ = jax.lax.while_loop(
        lambda carry: (jnp.vdot(carry[0], carry[0]) >= 1) & (carry[1] < _SQUARINGS),
        lambda carry: (carry[0] @ carry[0], carry[1] + 1),
        (matrix, 0),
    )
    return jnp.vdot(power, power) < 1


def widened(
    space: LinearSpace, states: np.ndarray, observed: np.ndarray, variance: float
) -> LinearSpace:
    """Give a linear solution the start of Dynare's `lik_init=2`.

    In row 0, each state and observable is then independent with one variance. No law of `s[0]`
    gives that, so further states, which last one period, replace row 0's shocks.

    Args:
        space: The solution, started at the steady state.
        states, observed: The positions of the states and of the observables among the variables.
        variance: That variance, which is Dynare's `Harvey_scale_factor`.
    """
    moved = np.union1d(states, observed)
    size, extra = len(states), len(moved)

    def extended(part: Affine, variables: np.ndarray) -> Affine:
        loading = (variables[:, None] == moved).astype(float)
        return dataclasses.replace(part, state=jnp.concatenate([part.state, loading], axis=1))

    def zeros_below(rows: Array) -> Array:
        return jnp.pad(rows, [(0, extra)] + [(0, 0)] * (rows.ndim - 1))

    law = space.shocks
    scale = jnp.ones((1, law.size)) if law.scale is None else law.scale
    root = np.sqrt(variance) * np.eye(size + extra, extra, -size)
    return dataclasses.replace(
        space,
        dynamics=jax.tree.map(zeros_below, extended(space.dynamics, states)),
        measurement=extended(space.measurement, observed),
        report=extended(space.report, np.arange(len(space.report.constant))),
        initial=InitialLaw(jnp.zeros(size + extra), jnp.asarray(root), passing=extra),
        shocks=dataclasses.replace(law, scale=scale.at[0].set(0.0)),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unit_projection(least: float, transition: Float[Array, "s s"]) -> Float[Array, "s s"]:
    """Compute the projection on the unit roots' invariant subspace, along the stable roots'.

    A circle separates the two kinds of roots, and the farther it is from 1 the more accurately. So
    it grows only until the roots outside it multiply to 1. Unlike the roots themselves, that
    product is well conditioned, and it needs no eigenvalue routine, which GPUs lack. Any other
    `least` modulus of a unit root than the usual one is itself the circle.
    """
    if least != UNIT_RADIUS:
        unit = _outside(transition, jnp.asarray(least))
        return jnp.where(jnp.trace(unit) < 0.5, 0.0, unit)
    identity = np.eye(len(transition))

    def tighten(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gap, _, _ = carry
        unit = _outside(transition, 1 - jnp.maximum(gap, 1 - UNIT_RADIUS))
        _, log_product = jnp.linalg.slogdet(transition @ unit + identity - unit)
        return gap / 10, unit, (log_product >= np.log(UNIT_RADIUS)) | (gap < 1 - UNIT_RADIUS)

    start: tuple[Any, Any, Any] = _FIRST_GAP, jnp.zeros_like(transition), False
    _, unit, _ = jax.lax.while_loop(lambda carry: ~carry[2], tighten, start)
    return jnp.where(jnp.trace(unit) < 0.5, 0.0, unit)


@_unit_projection.defjvp
def _unit_projection_jvp(
    least: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # From differentiating `unit @ transition = transition @ unit`, one block at a time.
    (transition,), (change,) = primals, tangents
    unit = _unit_projection(least, transition)
    rest = np.eye(len(unit)) - unit
    stable, backward = transition @ rest, jnp.linalg.solve(transition @ unit + rest, unit)
    return unit, (
        sylvester(-stable, backward, rest @ change @ backward)
        + sylvester(-backward, stable, backward @ change @ rest)
    )


def _outside(transition: Float[Array, "s s"], radius: Array) -> Float[Array, "s s"]:
    """Compute the projection for the roots outside a circle, or NaN if one lies on it.

    A Cayley transform maps the circle to the imaginary axis. There Newton's iteration
    `S <- (S + S^-1) / 2` finds the matrix sign function, and the projection is `(I + S) / 2`.
    """

    def improve(carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        sign, _, count = carry
        better = (sign + jnp.linalg.inv(sign)) / 2
        return better, jnp.abs(better - sign).max() / jnp.abs(better).max(), count + 1

    identity = np.eye(len(transition))
    start = jnp.linalg.solve(transition + radius * identity, transition - radius * identity)
    sign, change, _ = jax.lax.while_loop(
        lambda carry: (carry[1] > 1e-10) & (carry[2] < _SIGN_STEPS), improve, (start, 1.0, 0)
    )
    return jnp.where(change < 1e-6, (identity + sign) / 2, jnp.nan)
