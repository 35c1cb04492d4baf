"""Solves the Galerkin equations by a damped Newton method with continuation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from pfjax.dsge.finite_elements.galerkin import UNDEFINED, Galerkin

# Newton's method ends with a step below this share of a rule's range. The error left is about
# its square.
_TOLERANCE = 1e-6
_LEAST_DAMPING, _SHORTEST_STRIDE = 0.05, 0.02
# The most Jacobians that are computed in one stage of the continuation, and in all of them.
_EVALUATIONS, _ALL_EVALUATIONS = 20, 120

Factors = tuple[Array, Array]


class Outcome(NamedTuple):
    """The result of solving the Galerkin equations.

    Attributes:
        values: The values at the nodes.
        reached: The share of the mesh's width and the shocks' size that was solved. One is success.
        last_errors: For each node, how far the last failed attempt was from a solution. It is
            Newton's step, or near `UNDEFINED` where the equations had no value.
    """

    values: Float[Array, "f nodes"]
    reached: Float[Array, ""]
    last_errors: Float[Array, "f nodes"]


class _Iterate(NamedTuple):
    values: Array
    step: Array
    factors: Factors
    last_errors: Array
    damping: Array
    evaluations: Array


class _Stage(NamedTuple):
    outcome: Outcome
    factors: Factors
    stride: Array
    evaluations: Array


def solve(problem: Galerkin, usable: Bool[Array, ""]) -> Outcome:
    """Solve the Galerkin equations for the values at the nodes.

    The result has derivatives of any order, by the implicit function theorem.

    Args:
        problem: The equations.
        usable: Whether to try at all. It is False at a point that has already failed.
    """
    outcome, factors = _continue(jax.lax.stop_gradient(problem), usable)
    return outcome._replace(values=_root(problem, outcome.values, factors))


def _continue(problem: Galerkin, usable: Array) -> tuple[Outcome, Factors]:
    """Try the whole problem first. If that fails, solve a shrunken one and grow it in stages."""
    units = _units(problem)

    def unfinished(stage: _Stage) -> Array:
        hopeful = (stage.stride > _SHORTEST_STRIDE) & (stage.evaluations < _ALL_EVALUATIONS)
        return usable & hopeful & (stage.outcome.reached < 1)

    def advance(stage: _Stage) -> _Stage:
        values, reached, _ = stage.outcome
        share = jnp.minimum(reached + stage.stride, 1.0)
        guess = values * (share / jnp.where(reached > 0, reached, 1.0)) ** 2
        end, solved = _newton(problem.shrunk(share), guess, stage.factors, units)
        outcome = Outcome(
            jnp.where(solved, end.values + end.step, values),
            jnp.where(solved, share, reached),
            jnp.where(solved, stage.outcome.last_errors, end.last_errors),
        )
        stride = (share - reached) * jnp.where(solved, 1.5, 0.5)
        return _Stage(outcome, end.factors, stride, stage.evaluations + end.evaluations)

    start = problem.start()
    factors = jnp.eye(start.size), jnp.arange(start.size, dtype=jnp.int32)
    outcome = Outcome(start, jnp.zeros(()), jnp.zeros_like(start))
    first = _Stage(outcome, factors, jnp.ones(()), jnp.zeros((), int))
    end = jax.lax.while_loop(unfinished, advance, first)
    return end.outcome, end.factors


def _units(problem: Galerkin) -> Float[Array, "f 1"]:
    """Estimate how far each rule moves over the mesh, with a floor above rounding error."""
    rules, interpolant = problem.rules, problem.interpolant
    sizes = [1.0 if q.logged else jnp.abs(rules.inputs[q.place]) for q in rules.reduction.unknowns]
    ranges = jnp.abs(interpolant.gradient) @ jnp.abs(interpolant.bounds).max(axis=0)
    return (ranges + 1e-3 * jnp.array(sizes) + 1e-5)[:, None]


def _newton(
    problem: Galerkin, start: Array, factors: Factors, units: Array
) -> tuple[_Iterate, Bool[Array, ""]]:
    """Run a damped Newton method, and return its last iterate and whether it converged.

    As in Deuflhard's method, a trial is kept if the step from it under the last Jacobian is shorter
    than the step to it.
    """

    def converged(it: _Iterate) -> Array:
        return (it.evaluations > 0) & (it.damping > 0) & jnp.all(abs(it.step) < _TOLERANCE * units)

    def unfinished(it: _Iterate) -> Array:
        return ~converged(it) & (it.damping > _LEAST_DAMPING) & (it.evaluations < _EVALUATIONS)

    def iterate(last: _Iterate) -> _Iterate:
        values, first = last.values + last.damping * last.step, last.evaluations == 0
        residuals, jacobian = problem.with_values(values).linearised()
        remaining = jnp.linalg.norm(_divide(last.factors, residuals) / units)
        shorter = remaining <= (1 - last.damping / 4) * jnp.linalg.norm(last.step / units)
        finite = jnp.all(jnp.abs(residuals) < UNDEFINED**0.5)

        def keep() -> _Iterate:
            factors = lu_factor(jacobian)
            step, damping = -_divide(factors, residuals), jnp.minimum(2 * last.damping, 1.0)
            return _Iterate(values, step, factors, step / units, damping, last.evaluations)

        def retry() -> _Iterate:
            damping = jnp.where(first, 0.0, last.damping / 2)
            errors = jnp.where(finite, last.last_errors, residuals)
            return last._replace(damping=damping, last_errors=errors)

        new = jax.lax.cond(finite & (first | shorter), keep, retry)
        return new._replace(evaluations=last.evaluations + 1)

    zeros = jnp.zeros_like(start)
    first = _Iterate(start, zeros, factors, zeros, jnp.ones(()), jnp.zeros((), int))
    end = jax.lax.while_loop(unfinished, iterate, first)
    return end, converged(end)


def _divide(factors: Factors, right: Array, transposed: bool = False) -> Array:
    return lu_solve(factors, right.ravel(), trans=int(transposed)).reshape(right.shape)


@jax.custom_jvp
def _root(problem: Galerkin, values: Array, factors: Factors) -> Array:
    """Return `values`, with the derivatives in `problem` that they have as its solution."""
    return values


@_root.defjvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # It calls `_root`, so it can be differentiated again.
    problem, _, factors = primals
    values = _root(*primals)
    _, moved = jax.jvp(lambda p: p.with_values(values).residuals(), (problem,), (tangents[0],))
    _, linear = jax.linearize(lambda v: problem.with_values(v).residuals(), values)
    return values, jax.lax.custom_linear_solve(
        linear,
        -moved,
        solve=lambda _, right: _divide(factors, right),
        transpose_solve=lambda _, right: _divide(factors, right, transposed=True),
    )
