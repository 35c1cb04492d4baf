"""The steady state at new parameters, compiled: Newton's method from the one found at load."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pfjax.dsge.steady_state.static import SMALL, Local, StaticModel

_EVALUATIONS = 40
_STAGES = 40
_SHORTEST_STRIDE = 1e-3
_RANK_TOLERANCE = 1e-11


@dataclasses.dataclass(frozen=True, eq=False)
class ReferenceSteadyState:
    """A steady state, and the shocks' means and the parameters at which it holds."""

    static: StaticModel
    values: Float[np.ndarray, " n"]
    known: Float[np.ndarray, " k"]
    # Variables whose levels a unit root leaves free. They keep their values while they can.
    pinned: Bool[np.ndarray, " n"]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def continue_steady_state(
    anchor: ReferenceSteadyState, known: Float[Array, " k"]
) -> Float[Array, " n"]:
    """The steady state at `known`, or NaN if none is found.

    Where Newton's method fails, the parameters are moved there from the anchor's in stages.
    """

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        _, reached, stride, stage = carry
        return (reached < 1) & (stride > _SHORTEST_STRIDE) & (stage < _STAGES)

    def advance(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        values, reached, stride, stage = carry
        share = jnp.minimum(reached + stride, 1.0)
        target = known + (1 - share) * (anchor.known - known)
        # Each stride is tried with the pinned variables held, and then with them released.
        held = anchor.pinned.any() & (stage % 2 == 0)
        found, solved = _newton(anchor, values, target, held)
        stride = jnp.where(solved, 2 * stride, jnp.where(held, stride, (share - reached) / 4))
        return (
            jnp.where(solved, found, values),
            jnp.where(solved, share, reached),
            stride,
            stage + 1 + (solved & held),
        )

    start = jnp.asarray(anchor.values), jnp.zeros(()), jnp.ones(()), jnp.zeros((), int)
    values, reached, _, _ = jax.lax.while_loop(unfinished, advance, start)
    return jnp.where(reached == 1, values, jnp.nan)


@continue_steady_state.defjvp
def _follow_jvp(
    anchor: ReferenceSteadyState, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # The implicit function theorem. It calls the function itself, so it has further derivatives.
    values = continue_steady_state(anchor, *primals)
    local, moved = jax.jvp(lambda known: anchor.static.around(values, known), primals, tangents)
    inverse = _inverse(anchor, jax.lax.stop_gradient(local), held=False)
    return values, jax.lax.custom_linear_solve(
        lambda change: local.jacobian @ change,
        -moved.residuals,
        solve=lambda _, right: inverse @ right,
        transpose_solve=lambda _, right: right @ inverse,
    )


def _inverse(anchor: ReferenceSteadyState, local: Local, held: Array | bool) -> Float[Array, "n n"]:
    """The Jacobian's inverse by Gauss-Jordan elimination, which passes over a redundant column.

    That variable is then left unmoved. The pinned ones come last, and are passed over if `held`.
    """
    size = len(anchor.values)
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

    order = np.argsort(anchor.pinned, kind="stable")
    work = jnp.concatenate([local.scaled * ~(held & anchor.pinned), np.eye(size)], axis=1)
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
    anchor: ReferenceSteadyState, start: Array, known: Array, held: Array
) -> tuple[Array, Array]:
    """Damped as in Deuflhard's method: a trial is kept if the step from it would be shorter."""

    def length(values: Array, step: Array) -> Array:
        return jnp.max(jnp.abs(step) / (jnp.abs(values) + SMALL))

    def iterate(last: _Iterate) -> _Iterate:
        values = last.values + last.damping * last.step
        local = anchor.static.around(values, known)
        weights = 1 / (jnp.abs(last.values) + 0.1)
        remaining = jnp.linalg.norm(weights * (last.inverse @ local.residuals))
        better = remaining <= (1 - last.damping / 4) * jnp.linalg.norm(weights * last.step)
        inverse = _inverse(anchor, local, held)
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
    end = jax.lax.while_loop(
        lambda it: ~it.finished & (it.evaluations < _EVALUATIONS) & (it.damping > 0.01),
        iterate,
        first,
    )
    return end.values + end.step, end.finished & end.solved
