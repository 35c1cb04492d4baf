"""Why a parameter point has no likelihood. Compiled code cannot raise, so it carries a code."""

import enum

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Int


class Status(enum.IntEnum):
    """The outcome of making a state space. Any but `OK` gives a log-likelihood of `-inf`."""

    OK = 0
    BAD_PARAMETER = 1
    NO_STEADY_STATE = 2
    NO_UNIQUE_STABLE_SOLUTION = 3
    NO_STATIONARY_START = 4
    NOT_CONVERGED = 5


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Int[Array, ""]:
    """Find the code of the first `(passed, code)` pair that did not pass, or else `Status.OK`.

    Example:
        >>> checks = (True, Status.BAD_PARAMETER), (False, Status.NOT_CONVERGED)
        >>> Status(int(first_failure(*checks))).name
        'NOT_CONVERGED'
    """
    status = jnp.array(int(Status.OK))
    for passed, code in reversed(checks):
        status = jnp.where(passed, status, int(code) if isinstance(code, Status) else code)
    return status
