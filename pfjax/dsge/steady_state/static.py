"""The static equations, which the steady state solves, and when they count as solved."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.dsge.symbolic.graph import ZERO, Graph
from pfjax.dsge.symbolic.program import Program
from pfjax.dsge.symbolic.system import System

# Dynare's tolerance, which the rounded constants in published files rely on.
_ABSOLUTE_TOLERANCE = 1e-5
# For an equation whose terms are so large that their rounding error exceeds it.
_RELATIVE_TOLERANCE = 1e-10
# The size given to a variable whose value is zero.
SMALL = 1e-3


class Linearisation(NamedTuple):
    """The static equations around a point, in NumPy or in JAX.

    Attributes:
        residuals, jacobian: Their values and first derivatives.
        rows, columns: The size of each equation's terms, and each variable's largest effect, before
            lags and leads cancel. Scaled by these, the Jacobian is singular only where the model
            is.
    """

    residuals: Any
    jacobian: Any
    rows: Any
    columns: Any

    @property
    def scaled(self) -> Any:
        return self.jacobian / self.rows[:, None] / self.columns

    @property
    def solved(self) -> Any:
        """Whether each equation holds.

        A search could shrink all the terms of an equation, so small ones get a tighter tolerance.
        """
        slack = _ABSOLUTE_TOLERANCE * self.rows.clip(max=1) + _RELATIVE_TOLERANCE * self.rows
        return abs(self.residuals) <= slack


def holds(residuals: Any, terms: Any) -> Any:
    """Test whether each equation holds at a steady state that is given in closed form."""
    slack = _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * terms
    return (abs(residuals) <= slack) & (slack < np.inf)


class StaticModel:
    """The equations with every lag and lead replaced by the current value.

    Its methods take the variables, and as `known` the shocks' means and then the parameters.

    Attributes:
        residuals: The equations' nodes.
        check: Computes the residuals, and the size of their terms, from the system's inputs.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self._written = [
            node if equation.static is None else system.graph.read(equation.static, system.node)
            for node, equation in zip(system.residuals, system.equations.equations, strict=True)
        ]
        self.residuals = system.at_rest(self._written)
        self._terms = system.at_rest([size_of_terms(system.graph, node) for node in self._written])
        self.check = Program(system.graph, system.inputs, [self.residuals, self._terms])

    @functools.cached_property
    def _jacobian(self) -> np.ndarray:
        return self.system.differentiate(self.residuals, self.system.now)

    @property
    def pattern(self) -> np.ndarray:
        """Which variables each equation involves."""
        return self._jacobian != ZERO

    @functools.cached_property
    def _local(self) -> Program:
        system = self.system
        now = system.differentiate(self._written, system.now)
        outputs = [self.residuals, self._terms, self._jacobian, system.at_rest(now)]
        return Program(system.graph, system.inputs, outputs)

    def around(self, values: Float[Array, " n"], known: Float[Array, " k"]) -> Linearisation:
        """Linearise the equations at a point, in JAX."""
        return linearisation(jnp, values, *self._local(jnp.concatenate([values, known])))

    def around_on_host(self, values: np.ndarray, known: np.ndarray) -> Linearisation:
        with np.errstate(all="ignore"):
            return linearisation(np, values, *self._local.on_host(np.concatenate([values, known])))


def size_of_terms(graph: Graph, node: int) -> int:
    """Add the absolute values of an equation's two sides."""
    sides = graph.arguments[node] if graph.operations[node] in ("add", "sub") else (node,)
    return graph("add", graph("abs", sides[0]), graph("abs", sides[-1]))


def linearisation(
    xp: Any, values: Any, residuals: Any, terms: Any, jacobian: Any, now: Any
) -> Linearisation:
    """Scale equations by their `terms`, and by their derivatives before lags and leads cancel."""
    effects = xp.maximum(abs(jacobian), abs(now))
    rows = terms + effects @ (abs(values) + SMALL)
    rows = xp.where(rows == 0, 1.0, rows)
    columns = (effects / rows[:, None]).max(axis=0)
    return Linearisation(residuals, jacobian, rows, xp.where(columns == 0, 1.0, columns))
