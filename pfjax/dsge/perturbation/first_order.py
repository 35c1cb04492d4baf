"""The first-order solution, by cyclic reduction in its doubling form.

With `s` the states and `f` the forward-looking variables, the linearised model says

    s[t] = E s[t-1] + Y f[t+1]
    f[t] = X s[t-1] + F f[t+1]

Joining two such periods gives the same form over twice the horizon. `E` and `F` both vanish in
the limit exactly when the solution is stable and unique, and `X` is then the rule for `f`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.dsge.symbolic.program import take
from pfjax.dsge.symbolic.system import Jacobian, System
from pfjax.linalg.sylvester import sylvester

_DOUBLINGS = 36
_PASSES = 3


class FirstOrder(NamedTuple):
    """The linear rule `x[t] = states @ x[t-1][system.states] + shocks @ u[t]`, in deviations.

    Attributes:
        impact: The response of `x[t]` to a residual in each equation, if later periods follow the
            rule.
        news: Its response to a change in the expected forward-looking variables, `impact @ lead`.
    """

    states: Float[Array, "n s"]
    shocks: Float[Array, "n m"]
    impact: Float[Array, "n n"]
    news: Float[Array, "n f"]

    @property
    def solved(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.states).all() & jnp.isfinite(self.shocks).all()


def first_order(system: System, matrix: Float[Array, "n arguments"]) -> FirstOrder:
    """Solve the linearised model for its stable rule.

    The rule `G` solves `lag + now G + lead G[f] G[s] = 0`. Doubling finds it with products and
    inverses alone, so unlike the QZ decomposition it runs on any device. Its derivatives come from
    the implicit function theorem.

    Args:
        system: The equations.
        matrix: Their Jacobian at the steady state, with a column for each of `system.arguments`.
    Returns:
        The rule, which is NaN unless it is stable and unique.
    """
    # Scaling the equations and the variables makes the tolerances free of units.
    variable = np.concatenate([system.states, np.arange(len(matrix)), system.forward])
    size = jnp.abs(jax.lax.stop_gradient(matrix[:, : len(variable)]))
    rows = size.max(axis=1)
    by_argument = (size / rows[:, None]).max(axis=0)
    columns = (by_argument * (variable == np.arange(len(matrix))[:, None])).max(axis=1)
    scaled = matrix[:, : len(variable)] / rows[:, None] / take(columns, variable)
    impact = _impact(system, system.split(scaled)) / columns[:, None] / rows
    lag, _, lead, shocks = system.split(matrix)
    return FirstOrder(impact @ lag, impact @ shocks, impact, impact @ lead)


def _closed(system: System, now: Float[Array, "n n"], ahead: Float[Array, "n s"]) -> Array:
    """Add `ahead` to the states' columns of `now`. A product compiles faster than a scatter."""
    return now + ahead @ np.eye(len(now))[system.states]


class _Pass(NamedTuple):
    """The state of `_impact` after one run of the doubling.

    Attributes:
        rule: The rule for the forward-looking variables.
        stable: Whether it is the limit of a doubling that found it stable and unique.
        impact, error: The impact matrix and the relative error of the rule before it.
        number: The number of runs so far.
    """

    rule: Any
    stable: Any
    impact: Any
    error: Any
    number: Any
    finished: Any


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _impact(system: System, jacobian: Jacobian) -> Float[Array, "n n"]:
    """Compute `FirstOrder.impact` by doubling, and double again from the result if it is inexact.

    The first run starts from the terminal rule zero. That keeps the exact zeros of the solution,
    but breaks down on some models, such as those with an equation that has no current variable. An
    arbitrary rule does not, and a nearly right one removes the rounding error of a near breakdown.
    """
    shape = len(system.forward), len(system.states)
    arbitrary = np.random.default_rng(0).uniform(-0.5, 0.5, shape)

    s, f = system.states, system.forward

    def improve(last: _Pass) -> _Pass:
        impact = _impact_under(system, jacobian, last.rule)
        past, ahead = impact @ jacobian.lag, impact @ jacobian.lead
        miss = past[f] - last.rule
        error = jnp.where(last.stable, jnp.abs(miss).sum() / (1 + jnp.abs(last.rule).sum()), 1.0)
        done = (error < 1e-12) | (last.number == _PASSES)
        steps, radius = jnp.where(done, 0, _DOUBLINGS), system.radius
        gap, stable = _double(past[s] / radius, ahead[s], miss, ahead[f] * radius, steps)
        rule = jnp.where(stable, last.rule + gap, arbitrary)
        hopeless = ~stable & (last.number > 0) & ~last.stable
        return _Pass(rule, stable, impact, error, last.number + 1, done | hopeless)

    no = np.array(False)
    start = _Pass(np.zeros(shape), no, np.zeros(jacobian.now.shape), np.ones(()), 0, no)
    end = jax.lax.while_loop(lambda last: ~last.finished, improve, start)
    return jnp.where(end.error < 1e-7, end.impact, jnp.nan)


@_impact.defjvp
def _impact_jvp(
    system: System, primals: tuple[Jacobian], tangents: tuple[Jacobian]
) -> tuple[Array, Array]:
    # The implicit function theorem, on lag + now G + lead G[f] G[s] = 0.
    (jacobian,), (change,) = primals, tangents
    impact = _impact(system, jacobian)
    rule, s, f = impact @ jacobian.lag, system.states, system.forward
    direct = _closed(system, change.now, change.lead @ rule[f])
    forcing = impact[f] @ (change.lag + direct @ rule)
    moved = sylvester(-impact[f] @ jacobian.lead, rule[s], forcing)
    return impact, impact @ _closed(system, direct, jacobian.lead @ moved) @ impact


def _impact_under(system: System, jacobian: Jacobian, rule: Float[Array, "f s"]) -> Array:
    """Compute the response of `x[t]` to a residual when `f[t+1] = rule @ s[t]`."""
    closed = _closed(system, jacobian.now, jacobian.lead @ rule)
    inverse = jnp.linalg.inv(closed)
    # Collinear equations leave a pivot of rounding error, not of zero. Skeel's condition number
    # shows it whatever the units.
    condition = (jnp.abs(inverse) @ jnp.abs(closed).sum(axis=1)).max()
    return jnp.where(condition < 1e14, -inverse, jnp.nan)


def _double(e: Array, y: Array, x: Array, f: Array, steps: Array) -> tuple[Array, Bool[Array, ""]]:
    """Double the horizon until `E` and `F` vanish, in the notation of this module.

    Returns:
        The limit of `X`, and whether `F` vanishes and `E` has no explosive root.
    """

    def unfinished(carry: tuple[Array, ...]) -> Array:
        *_, size, _, stable, count = carry
        return ~stable & (size < 1e100) & (count < steps)

    def join(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        e, y, x, f, before, growth, _, count = carry
        inner = jnp.linalg.inv(np.eye(len(f)) - x @ y)
        past, ahead, fed = inner @ (x @ e), inner @ f, e @ y
        e, y, x, f = e @ e + fed @ past, y + fed @ ahead, x + f @ past, f @ ahead
        size = jnp.vdot(e, e)
        # Under a repeated unit root, rounding error would take over before E vanished. It shows
        # earlier as growth by a constant factor, where an explosive root squares the factor.
        polynomial = (count >= 10) & (growth > 3) & (jnp.abs(size / before / growth - 1) < 0.01)
        stable = (jnp.vdot(f, f) < 1e-18) & ((size < 1e-18) | polynomial)
        return e, y, x, f, size, size / before, stable, count + 1

    start: tuple[Any, ...] = e, y, x, f, 1.0, 1.0, False, 0
    _, _, x, *_, stable, _ = jax.lax.while_loop(unfinished, join, start)
    return x, stable
