"""The steady state at new parameters, compiled: Newton's method from the one found at load."""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.dsge.steady_state.static import SMALL, Linearisation

_EVALUATIONS = 40
_STAGES = 40
_SHORTEST_STRIDE = 1e-3
_RANK_TOLERANCE = 1e-11


class Static(Protocol):
    """Equations in some variables, such as a `StaticModel`."""

    def around(self, values: Float[Array, " n"], known: Float[Array, " k"]) -> Linearisation: ...


@dataclasses.dataclass(frozen=True, eq=False)
class ReferenceSteadyState:
    """A known steady state, from which those at other parameters are continued.

    Attributes:
        static: The static equations.
        values: The variables.
        found: Whether the search for them succeeded. If not, they are its nearest miss.
        known: The shocks' means and the parameters at which it holds.
        pinned: The variables whose levels a unit root leaves free. They keep their values for as
            long as the equations can be solved so.
    """

    static: Static
    values: Float[np.ndarray, " n"]
    found: bool
    known: Float[np.ndarray, " k"]
    pinned: Bool[np.ndarray, " n"]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def continue_steady_state(
    reference: ReferenceSteadyState, known: Float[Array, " k"]
) -> Float[Array, " n"]:
    """Find the steady state at new parameters, by Newton's method with continuation.

    It first tries the whole way from the reference. Where Newton's method fails, the parameters
    move there along a straight line, in strides that shrink after a failure and grow after a
    success. The result is differentiated by the implicit function theorem.

    Args:
        reference: The steady state from which to start.
        known: The shocks' means and the parameters.
    Returns:
        The variables, or NaN if no steady state is found.
    """

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        _, reached, stride, stage = carry
        return (reached < 1) & (stride > _SHORTEST_STRIDE) & (stage < _STAGES)

    def advance(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        values, reached, stride, stage = carry
        share = jnp.minimum(reached + stride, 1.0)
        target = known + (1 - share) * (reference.known - known)
        # Each stride is tried with the pinned variables fixed, and then with them released.
        keep_pinned = reference.pinned.any() & (stage % 2 == 0)
        found, solved = _newton(reference, values, target, keep_pinned)
        retry = jnp.where(keep_pinned, stride, (share - reached) / 4)
        values, reached = jnp.where(solved, found, values), jnp.where(solved, share, reached)
        stride = jnp.where(solved, 2 * stride, retry)
        return values, reached, stride, stage + 1 + (solved & keep_pinned)

    start = jnp.asarray(reference.values), jnp.zeros(()), jnp.ones(()), jnp.zeros((), int)
    values, reached, _, _ = jax.lax.while_loop(unfinished, advance, start)
    return jnp.where(reached == 1, values, jnp.nan)


@continue_steady_state.defjvp
def _continue_jvp(
    reference: ReferenceSteadyState, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # The implicit function theorem. It calls the function itself, so it has further derivatives.
    values = continue_steady_state(reference, *primals)
    local, moved = jax.jvp(lambda known: reference.static.around(values, known), primals, tangents)
    inverse = _inverse(reference, jax.lax.stop_gradient(local), keep_pinned=False)
    return values, jax.lax.custom_linear_solve(
        lambda change: local.jacobian @ change,
        -moved.residuals,
        solve=lambda _, right: inverse @ right,
        transpose_solve=lambda _, right: right @ inverse,
    )


def _inverse(
    reference: ReferenceSteadyState, local: Linearisation, keep_pinned: Array | bool
) -> Float[Array, "n n"]:
    """Invert the Jacobian by Gauss-Jordan elimination, passing over any redundant column.

    A step then leaves that column's variable unmoved. The pinned variables come last, and are
    always passed over if `keep_pinned`.
    """
    size = len(reference.values)
    rows = np.arange(size)

    def eliminate(carry: tuple[Array, Any], column: Any) -> tuple[tuple[Array, Any], Array]:
        work, unused = carry
        entries = jax.lax.dynamic_index_in_dim(work, column, 1, keepdims=False)
        row = jnp.argmax(jnp.abs(entries) * unused)
        usable = ~(jnp.abs(entries[row]) * unused[row] < _RANK_TOLERANCE)
        chosen = usable & (rows == row)
        unit = jnp.where(usable, work[row] / entries[row], 0.0)
        work = jnp.where(chosen[:, None], unit, work - entries[:, None] * unit)
        return (work, unused & ~chosen), chosen

    order = np.argsort(reference.pinned, kind="stable")
    work = jnp.concatenate([local.scaled * ~(keep_pinned & reference.pinned), np.eye(size)], axis=1)
    (work, _), pivots = jax.lax.scan(eliminate, (work, np.ones(size, bool)), order)
    inverse = pivots[np.argsort(order)] @ work[:, size:]
    return inverse / local.columns[:, None] / local.rows


class _Iterate(NamedTuple):
    values: Array
    step: Array
    inverse: Array
    damping: Array
    solved: Array
    finished: Array
    evaluations: Array


def _newton(
    reference: ReferenceSteadyState, start: Array, known: Array, keep_pinned: Array
) -> tuple[Array, Array]:
    """Run a damped Newton method, and return its last point and whether that solves the equations.

    As in Deuflhard's method, a trial is kept if the step from it under the last Jacobian is shorter
    than the step to it. No equation's units affect that test.
    """

    def length(values: Array, step: Array) -> Array:
        return jnp.max(jnp.abs(step) / (jnp.abs(values) + SMALL))

    def unfinished(it: _Iterate) -> Array:
        return ~it.finished & (it.evaluations < _EVALUATIONS) & (it.damping > 0.01)

    def iterate(last: _Iterate) -> _Iterate:
        values = last.values + last.damping * last.step
        local = reference.static.around(values, known)
        weights = 1 / (jnp.abs(last.values) + 0.1)
        remaining = jnp.linalg.norm(weights * (last.inverse @ local.residuals))
        better = remaining <= (1 - last.damping / 4) * jnp.linalg.norm(weights * last.step)
        inverse = _inverse(reference, local, keep_pinned)
        step, count = -inverse @ local.residuals, last.evaluations + 1
        converged = length(values, step) < 1e-9
        damping = jnp.minimum(2 * last.damping, 1.0)
        kept = _Iterate(values, step, inverse, damping, local.solved.all(), converged, count)
        # So short a step fails only through rounding error.
        at_floor = length(last.values, last.step) < 1e-6
        retried = last._replace(damping=last.damping / 2, finished=at_floor, evaluations=count)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), kept, retried)

    size, no = len(start), jnp.array(False)
    first = _Iterate(
        start, jnp.zeros(size), jnp.zeros((size, size)), jnp.ones(()), no, no, jnp.zeros((), int)
    )
    end = jax.lax.while_loop(unfinished, iterate, first)
    return end.values + end.step, end.finished & end.solved
