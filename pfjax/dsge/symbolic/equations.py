"""A DSGE model before it is solved: `E[t] residuals(x[t-1], x[t], x[t+1], u[t]) = 0`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from pfjax.dsge.symbolic.expressions import Expression, Symbol


@dataclasses.dataclass(frozen=True, eq=False)
class Equation:
    """`residual = 0`. Variables have shifts of -1, 0 or 1, and shocks none."""

    residual: Expression
    # How a message names it, such as "equation 1 'Euler' (growth.mod, line 16)".
    label: str
    # What holds in the steady state instead, if not this equation with its shifts dropped.
    static: Expression | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Assignment:
    """Sets a variable's steady state, a parameter or a local, for the assignments after it."""

    target: Symbol
    value: Expression


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    # The declared variables, and then the auxiliary ones that stand for long leads and lags.
    variables: tuple[str, ...]
    auxiliaries: tuple[str, ...]
    shocks: tuple[str, ...]
    parameters: tuple[str, ...]
    equations: tuple[Equation, ...]
    # The steady state in closed form. A variable that it leaves out keeps its guess. Without
    # this or `steady_function`, the steady state is searched for from the guess.
    steady_state: tuple[Assignment, ...] | None = None
    # The same as a JAX function, from the parameters to a dict of variables and parameters.
    steady_function: Callable[[Mapping[str, Any]], Mapping[str, Any]] | None = None
    # Zero for a variable that it leaves out. An assignment to a shock sets that shock's mean.
    guess: tuple[Assignment, ...] = ()
    # The auxiliaries' steady state. It runs after the closed form, and after the guess.
    auxiliary_steady_state: tuple[Assignment, ...] = ()
    # Declared linear, as by `model(linear)`.
    linear: bool = False
    # Whether the closed form must solve the equations. Dynare's `steady(nocheck)` says not.
    check_steady_state: bool = True
