"""The second-order perturbation in the mesh's coordinates, and the spread of the states."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from pfjax.dsge.finite_elements.reduction import Quantity, Reduction
from pfjax.dsge.perturbation.first_order import FirstOrder
from pfjax.dsge.perturbation.higher_order import higher_orders
from pfjax.dsge.solver import Problem
from pfjax.dsge.symbolic.state_roles import state_roles
from pfjax.linalg.covariance import stationary_covariance

# The roots are damped by this, so that a unit root has the spread of 250 periods.
_DAMPING = 0.998
# The least s.d. of a shock and of an axis, since a mesh needs some width even with no shocks.
_LEAST_SD = 1e-4, 1e-6
# This ridge keeps the change of variables solvable when two axes are collinear.
_RIDGE = 1e-12


class Expansion(NamedTuple):
    """The unknown functions to second order in the axes, and how far the axes range.

    Attributes:
        constant, gradient, curvature: The terms of `constant + gradient x + x' curvature x / 2`.
        sd: Each axis's standard deviation, to first order.
        drift: How far the correction for risk moves its mean.
    """

    constant: Float[Array, " f"]
    gradient: Float[Array, "f d"]
    curvature: Float[Array, "f d d"]
    sd: Float[Array, " d"]
    drift: Float[Array, " d"]


class _Taylor(NamedTuple):
    """Derivatives in the lagged states and then the shocks, and twice the effect of risk."""

    first: Float[Array, "rows v"]
    second: Float[Array, "rows v v"]
    risk: Float[Array, " rows"]


def expand(
    problem: Problem, reduction: Reduction, first: FirstOrder, tensors: Sequence[Array]
) -> Expansion:
    """Solve the model to second order, and change variables from lags and shocks to the axes.

    Args:
        problem: The model at a parameter point.
        reduction: Its axes and unknown functions.
        first: Its linear rule.
        tensors: The second derivatives of its equations.
    """
    taylor, states = _taylor(problem, first, tensors), problem.system.states
    axes, unknowns = _of(problem, taylor, reduction.axes), _of(problem, taylor, reduction.unknowns)
    # Any lags and shocks that lead to a point will do, since the rules depend on the point alone.
    lengths = jnp.linalg.norm(axes.first, axis=1, keepdims=True) + _RIDGE
    unit = axes.first / lengths
    back = (jnp.linalg.solve(unit @ unit.T + _RIDGE * np.eye(len(unit)), unit) / lengths).T
    gradient = unknowns.first @ back
    curvature = back.T @ (unknowns.second - jnp.tensordot(gradient, axes.second, 1)) @ back

    root, transition = problem.shocks.root, _DAMPING * first.states[states]
    shocks = root @ root.T + _LEAST_SD[0] ** 2 * np.eye(len(root))
    lags = stationary_covariance(transition, first.shocks[states] @ shocks @ first.shocks[states].T)
    variances = jnp.sum((axes.first @ block_diag(lags, shocks)) * axes.first, axis=1)
    means = jnp.linalg.solve(np.eye(len(states)) - transition, taylor.risk[states] / 2)
    sd, drift = jnp.sqrt(variances + _LEAST_SD[1] ** 2), axes.first[:, : len(states)] @ means
    return Expansion(unknowns.risk / 2, gradient, curvature, sd, drift)


def _taylor(problem: Problem, first: FirstOrder, tensors: Sequence[Array]) -> _Taylor:
    system = problem.system
    derivatives = jnp.concatenate([first.states, first.shocks], axis=1)
    count, size = derivatives.shape
    if not system.groups:
        return _Taylor(derivatives, jnp.zeros((count, size, size)), jnp.zeros(count))
    active = state_roles(system).active
    rule = higher_orders(system, active, first, tensors, problem.shocks)
    assert rule.second is not None and rule.risk is not None
    placed = jnp.asarray(np.eye(size)[np.append(active, np.arange(len(system.states), size))])
    return _Taylor(derivatives, placed.T @ rule.second @ placed, rule.risk)


def _of(problem: Problem, taylor: _Taylor, quantities: Sequence[Quantity]) -> _Taylor:
    """Select the derivatives of some quantities, and convert those that are logged to logs."""
    system = problem.system
    count, size = taylor.first.shape
    arguments = [*system.states.tolist(), *range(count, count + problem.shocks.size)]
    # A lag or a shock is an argument itself, and the rest are rows of the rule.
    own, rows = np.zeros((len(quantities), size)), np.zeros((len(quantities), count))
    for row, quantity in enumerate(quantities):
        if quantity.lagged or quantity.place >= count:
            own[row, arguments.index(quantity.place)] = 1
        else:
            rows[row, quantity.place] = 1
    logged = np.array([quantity.logged for quantity in quantities])
    levels = problem.steady.inputs[np.array([quantity.place for quantity in quantities])]
    unit = jnp.where(logged, levels, 1.0)
    first = (jnp.dot(rows, taylor.first) + own) / unit[:, None]
    second = jnp.tensordot(rows / unit[:, None], taylor.second, 1)
    second -= logged[:, None, None] * first[:, :, None] * first[:, None]
    return _Taylor(first, second, jnp.dot(rows, taylor.risk) / unit)
