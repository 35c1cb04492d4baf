"""What the pattern of the equations says about the solution, at every parameter point.

The higher orders cost the square or the cube of the number of states, so it pays to know which
states enter them at all.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from pfjax.dsge.symbolic.graph import ZERO
from pfjax.dsge.symbolic.system import System

# Whether each equation holds each variable's lag, its current value and its lead.
Incidence = Bool[np.ndarray, "3 n n"]
Mask = Bool[np.ndarray, " n"]


class Roles(NamedTuple):
    """The states by their part in the solution, as positions among the states.

    Attributes:
        active: Those that may enter a rule nonlinearly.
        inert: Those that only feed linear definitions, as `y(-1)` does in `dy = y - y(-1)`.
        curved: The active ones whose own rule may be nonlinear: all but linear exogenous processes.
    """

    active: Int[np.ndarray, " a"]
    inert: Int[np.ndarray, " i"]
    curved: Int[np.ndarray, " c"]


def state_roles(system: System) -> Roles:
    """Sort the states by which variables appear in which equations, and how."""
    appears = system.by_variable(system.jacobian != ZERO)
    curved = system.by_variable(system.curved)
    simultaneous = _simultaneous_equations(appears, curved.sum(axis=(0, 1)) > 0)
    active = (appears[0][simultaneous].any(axis=0) | curved[0].any(axis=0))[system.states]
    exogenous = _linear_exogenous(appears, system.curved.sum(axis=1) == 0)[system.states]
    return Roles(*map(np.flatnonzero, (active, ~active, active & ~exogenous)))


def _simultaneous_equations(appears: Incidence, nonlinear: Mask) -> Mask:
    """Mark the equations left after removing, in turn, each that defines a variable no other uses.

    A variable with its own lag stays: an explosive root there, as in the fiscal theory of the
    price level, constrains the variables that it is defined from.
    """
    lag, now, lead = appears
    simultaneous = np.ones(len(now), bool)
    candidates = ~nonlinear & ~lead.any(axis=0)
    while True:
        defined = candidates & (now[simultaneous].sum(axis=0) == 1) & ~lag[simultaneous].any(axis=0)
        if not defined.any():
            return simultaneous
        simultaneous &= ~now[:, defined].any(axis=1)


def _linear_exogenous(appears: Incidence, linear: Mask) -> Mask:
    """Mark the largest set of variables that linear equations give from the set's own past."""
    lag, now, lead = appears
    usable = linear & ~lead.any(axis=1)
    while True:
        known = np.zeros(len(now), bool)
        while (solving := usable & (now[:, ~known].sum(axis=1) == 1)).any():
            known |= now[solving].any(axis=0)
        closed = usable & ~lag[:, ~known].any(axis=1)
        if (closed == usable).all():
            return known
        usable = closed
