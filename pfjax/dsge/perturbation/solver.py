"""Perturbation around the deterministic steady state."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.dsge.perturbation.first_order import FirstOrder, first_order
from pfjax.dsge.perturbation.higher_order import Rule, higher_orders
from pfjax.dsge.perturbation.initial import Start, first_order_start, widened
from pfjax.dsge.perturbation.polynomial import monomials
from pfjax.dsge.perturbation.pruning import Layout, layout_of
from pfjax.dsge.perturbation.space import PolynomialSpace
from pfjax.dsge.solver import DecisionRules, Problem, Solver
from pfjax.dsge.steady_state.base import SteadyState
from pfjax.dsge.symbolic.state_roles import state_roles
from pfjax.dsge.symbolic.system import System
from pfjax.errors import ModelError
from pfjax.statespace.model import Description
from pfjax.statespace.space import Affine, InitialLaw, LinearSpace, StateSpace
from pfjax.statespace.status import Status, first_failure

# Several arrays of this size, 1.6 GB each, are alive at once.
_MOST_DERIVATIVES = 200_000_000


class Perturbation(Solver):
    """Taylor's expansion of the decision rules around the deterministic steady state.

    Args:
        order: 1, 2 or 3. A linear model has the same solution at each.
        pruning: Whether to drop the terms of higher order than `order` that arise when the rule
            is iterated, as Dynare's `pruning` does. Without it, paths can explode.
    """

    order: int = eqx.field(static=True)
    pruning: bool = eqx.field(static=True)

    def __init__(self, order: int = 1, pruning: bool = True) -> None:
        if isinstance(order, bool) or not isinstance(order, int | np.integer) or not 0 < order < 4:
            raise ModelError(f"Perturbation takes order=1, 2 or 3, not {order!r}.")
        if not isinstance(pruning, bool | np.bool_):
            raise ModelError(f"Perturbation takes pruning=True or False, not {pruning!r}.")
        self.order, self.pruning = int(order), bool(pruning)

    def prepare(self, steady_state: SteadyState, description: Description) -> Self:
        system = steady_state.system
        if self.order == 1 or not system.groups:
            return self
        width = len(state_roles(system).active) + len(description.shocks)
        counts = [
            len(group.equations) * group.arguments.shape[1] ** self.order for group in system.groups
        ]
        if (count := max(len(system.names) * width**self.order, *counts)) > _MOST_DERIVATIVES:
            raise ModelError(
                f"{description.name}: order {self.order} needs {count:,} derivatives, for "
                f"{len(system.names)} variables and {width} states and shocks. The limit is "
                f"{_MOST_DERIVATIVES:,}. Use Perturbation(order={self.order - 1})."
            )
        return self

    def state_space(self, problem: Problem) -> StateSpace:
        system, law = problem.system, problem.shocks
        order = self.order if system.groups else 1
        jacobian, *tensors = system.derivatives(order)(problem.steady.inputs)
        first = first_order(system, jacobian)
        if problem.loglinear:
            problem, first = _in_logs(problem, first)
        # As in Dynare, the wide start is the Kalman filter's alone.
        wide = problem.init == "wide"
        start = first_order_start(
            ("steady_state" if order == 1 else "stationary") if wide else problem.init,
            first.states[system.states],
            first.shocks[system.states] @ law.root,
        )
        if order == 1:
            space = _linear_space(problem, first, start)
            return widened(space, system.states, problem.observed) if wide else space
        layout = layout_of(system, order, self.pruning, len(law.volatility.positions))
        rule = higher_orders(system, layout.roles.active, first, tensors, law)
        return _polynomial_space(problem, layout, rule, start)

    def state_from_deviations(
        self, system: System, deviations: Float[np.ndarray, "s N"]
    ) -> Float[np.ndarray, "n N"]:
        if self.order == 1 or not system.groups:
            return deviations
        # Under pruning the whole deviation is taken to be of order one.
        slots = layout_of(system, self.order, self.pruning, 0).slots
        return np.array([deviations[slot.linear] * (slot.order == 1) for slot in slots])

    def decision_rules(self, problem: Problem) -> DecisionRules | None:
        system, shocks = problem.system, problem.system.equations.shocks
        if self.order == 1 or not system.groups:
            return super().decision_rules(problem)
        # Pruning changes how a rule is iterated, not the rule.
        space = Perturbation(self.order, pruning=False).state_space(problem)
        assert isinstance(space, PolynomialSpace)
        volatile = problem.shocks.volatility.positions
        slots = layout_of(system, self.order, False, len(volatile)).slots
        factors = [f"{system.names[system.states[slot.linear]]}(-1)" for slot in slots]
        factors += [f"vol_{shocks[position]}" for position in volatile]
        terms = tuple(
            "*".join([*(factors[i] for i in term), *(shocks[j] for j in power)]) or "constant"
            for degree, in_states in enumerate(space.report.basis.by_degree)
            for power in monomials(len(shocks), degree)
            for term in in_states
        )
        blocks = [block.reshape(len(block), -1) for block in space.report.coefficients]
        return DecisionRules(terms, jnp.concatenate(blocks, axis=1).T, space.status)


def _status(problem: Problem, first: FirstOrder, start: Start, finite: Array | bool) -> Array:
    return first_failure(
        (problem.status == Status.OK, problem.status),
        (first.solved, Status.NO_UNIQUE_STABLE_SOLUTION),
        (finite, Status.NOT_CONVERGED),
        (start.exists, Status.NO_STATIONARY_START),
    )


def _in_logs(problem: Problem, first: FirstOrder) -> tuple[Problem, FirstOrder]:
    """The steady state and the rule for the logs. An auxiliary variable may not be positive."""
    level = problem.steady.values
    unit = jnp.where(level > 0, level, 1.0)
    states = first.states * unit[problem.system.states] / unit[:, None]
    return (
        problem._replace(steady=problem.steady._replace(values=jnp.log(unit))),
        first._replace(states=states, shocks=first.shocks / unit[:, None]),
    )


def _linear_space(problem: Problem, first: FirstOrder, start: Start) -> LinearSpace:
    states, observed = problem.system.states, problem.observed
    declared = len(problem.system.equations.variables)
    level = problem.steady.values[:declared]
    report = Affine(level, first.states[:declared], first.shocks[:declared])
    return LinearSpace(
        dynamics=Affine(jnp.zeros(len(states)), first.states[states], first.shocks[states]),
        measurement=Affine(
            report.constant[observed] + problem.offset,
            report.state[observed],
            report.shocks[observed],
            problem.trend,
        ),
        report=report,
        initial=start.law,
        shocks=problem.shocks,
        error_cov=problem.error_cov,
        status=_status(problem, first, start, True),
    )


def _polynomial_space(
    problem: Problem, layout: Layout, rule: Rule, start: Start
) -> PolynomialSpace:
    level, observed = problem.steady.values, problem.observed
    declared = np.arange(len(problem.system.equations.variables))
    finite = jnp.isfinite(
        sum(jnp.sum(derivative) for derivative in rule[1:] if derivative is not None)
    )
    return PolynomialSpace(
        dynamics=layout.transition(rule),
        measurement=layout.polynomial(rule, observed, level=level[observed] + problem.offset),
        report=layout.polynomial(rule, declared, level=level[declared]),
        trend=problem.trend,
        initial=_initial_law(layout, rule, start, problem.shocks.root),
        shocks=problem.shocks,
        error_cov=problem.error_cov,
        status=_status(problem, rule.first, start, finite),
    )


def _initial_law(layout: Layout, rule: Rule, start: Start, root: Float[Array, "m m"]) -> InitialLaw:
    """The first-order law, with the pruned parts at their means. That of order three is zero."""
    law, roles = start.law, layout.roles
    states = np.eye(len(law.mean))[np.array([slot.linear for slot in layout.slots])]
    orders = np.array([slot.order for slot in layout.slots])
    first = states * (orders == 1)[:, None]
    mean = jnp.zeros(len(states))
    if layout.pruning and law.cov is not None:
        assert rule.second is not None and rule.risk is not None
        rows, a = layout.system.states, len(roles.active)
        second = rule.second[rows]
        drift = rule.risk[rows] + jnp.tensordot(second[:, a:, a:], root @ root.T, 2)
        drift += jnp.tensordot(second[:, :a, :a], law.cov[np.ix_(roles.active, roles.active)], 2)
        stable = start.stable @ rule.first.states[rows]
        means = jnp.linalg.solve(jnp.eye(len(rows)) - stable, start.stable @ drift / 2)
        holds_second = (orders == 2) | np.array([slot.z is None for slot in layout.slots])
        mean = (states * holds_second[:, None]) @ means
    diffuse = None if law.diffuse is None else first @ law.diffuse
    return InitialLaw(mean, first @ law.root, diffuse)
