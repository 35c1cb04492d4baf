"""What a solution method is given, and what it must return."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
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
