"""What a solution method is given, and what it must return."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pfjax.dsge.steady_state.base import Steady, SteadyState
from pfjax.dsge.symbolic.system import System
from pfjax.statespace.model import Description
from pfjax.statespace.shocks import ShockFeature, ShockLaw
from pfjax.statespace.space import StateSpace


class Problem(NamedTuple):
    """A model at one parameter point, with its steady state found."""

    system: System
    steady: Steady
    shocks: ShockLaw
    # One of `initial.STARTS`.
    init: str
    # Whether to report the logs of the variables.
    loglinear: bool
    # The observables are `x[observed] + offset + trend * t`, for the row `t` from 0.
    observed: Int[np.ndarray, " p"]
    offset: Float[Array, " p"]
    trend: Float[Array, " p"] | None
    error_cov: Float[Array, "p p"]
    # The first failure so far. It takes precedence over the solver's own.
    status: Int[Array, ""]


class DecisionRules(eqx.Module):
    """A solution as a table of coefficients, which `solve` shows.

    Attributes:
        terms: The name of each term, such as `constant`, `k(-1)` or `k(-1)*e`.
        coefficients: A row for each term and a column for each declared variable.
        status: The `Status` of the solution.
    """

    terms: tuple[str, ...] = eqx.field(static=True)
    coefficients: Float[Array, "terms v"]
    status: Int[Array, ""]


class Solver(eqx.Module):
    """A way to solve a model. `state_space` is pure JAX, and the rest may use the host."""

    def check_shocks(self, features: Sequence[ShockFeature]) -> None:
        """Raise a `ModelError` if it cannot solve a model whose shocks have these features."""

    def explain(self, attempt: Callable[[], StateSpace]) -> str | None:
        """Why it did not converge, if it can tell from the state space that `attempt` makes."""
        return None

    def prepare(self, steady_state: SteadyState, description: Description) -> Self:
        """This solver, fitted to a model at load; a `ModelError` if it does not suit the model."""
        return self

    @abc.abstractmethod
    def state_space(self, problem: Problem) -> StateSpace:
        """The solution, which reports the declared variables in levels. A failure sets `status`."""

    def state_from_deviations(
        self, system: System, deviations: Float[np.ndarray, "s N"]
    ) -> Float[np.ndarray, "n N"]:
        """Convert the lagged variables' deviations from the steady state to the solution's state.

        By default the two are the same. `euler_errors(grid=)` uses it to place its points.

        Args:
            system: The model's equations.
            deviations: A row for each of `system.states`, and a column for each point.
        """
        return deviations

    def decision_rules(self, problem: Problem) -> DecisionRules | None:
        """Tabulate the solution for `solve`, in pure JAX.

        By default it reads the matrices of a linear solution. For any other it returns None, and
        `solve` shows the first-order terms of the model's perturbation.
        """
        system, space = problem.system, self.state_space(problem).as_linear()
        states = self.state_from_deviations(system, np.eye(len(system.states)))
        if space is None or space.report.state.shape[1:] != states.shape[:1]:
            return None
        report, lags = space.report, [f"{system.names[i]}(-1)" for i in system.states]
        blocks = [report.constant[:, None], report.state @ states, report.shocks]
        terms = "constant", *lags, *system.equations.shocks
        return DecisionRules(terms, jnp.concatenate(blocks, axis=1).T, space.status)
