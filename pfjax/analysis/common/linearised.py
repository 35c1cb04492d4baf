"""A state space to first order around rest, in NumPy. For a linear model it is the model."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import linalg

from pfjax.analysis.common import spaces
from pfjax.analysis.common.series import Series
from pfjax.statespace.space import Now, StateSpace

# A root this near the unit circle counts as on it, as in Dynare.
UNIT_ROOT = 1 - 1e-6
# A loading below this share of the series' largest is the solver's rounding error.
_NO_LOADING = 1e-8
_LONGEST_BURN_IN = 10_000


class LinearisedAtRest(NamedTuple):
    """`s[t] = drift + A s[t-1] + B u[t]` and `x[t] = level + C s[t-1] + D u[t]`, at the first date.

    The state is measured from rest.
    """

    A: Float[np.ndarray, "n n"]
    B: Float[np.ndarray, "n m"]
    C: Float[np.ndarray, "v n"]
    D: Float[np.ndarray, "v m"]
    drift: Float[np.ndarray, " n"]
    level: Float[np.ndarray, " v"]

    def stationary_part(self) -> tuple["LinearisedAtRest", Bool[np.ndarray, " v"]]:
        """The system of the stable roots alone, and the series that it describes in full."""
        if not self.A.size:
            return self, np.ones(len(self.C), bool)
        triangle, basis, lasting = linalg.schur(
            self.A, sort=lambda real, imaginary: math.hypot(real, imaginary) > UNIT_ROOT
        )
        stable = basis[:, lasting:]
        size = np.abs(np.hstack([self.C, self.D])).max(axis=1)
        loading = np.abs(self.C @ basis[:, :lasting]).max(axis=1, initial=0.0)
        part = LinearisedAtRest(
            triangle[lasting:, lasting:],
            stable.T @ self.B,
            self.C @ stable,
            self.D,
            stable.T @ self.drift,
            self.level,
        )
        return part, loading <= _NO_LOADING * size


def linearise(space: StateSpace, series: Series) -> LinearisedAtRest:
    return LinearisedAtRest(*map(np.asarray, _derivatives(space, series)))


def settling_time(space: StateSpace, system: LinearisedAtRest) -> int:
    """The periods after which a start at rest lacks under 0.3% of its stationary variance."""
    roots = np.abs([*np.linalg.eigvals(system.A), *np.asarray(space.shocks.volatility.persistence)])
    slowest = np.max(roots[roots < UNIT_ROOT], initial=0.0)
    return int(np.clip(3 / (1 - slowest), 100, _LONGEST_BURN_IN))


@eqx.filter_jit
def _derivatives(space: StateSpace, series: Series) -> tuple[Array, ...]:
    now = Now(jnp.array(0), spaces.at_rest(space, 1)[1])

    def period(state: Array, shocks: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        inputs = state[:, None], shocks[:, None], now
        values = series.at(space, *inputs)[:, 0]
        outputs = space.transition(*inputs)[:, 0] - space.rest, values
        return outputs, outputs

    no_shocks = jnp.zeros(space.shocks.size)
    jacobians, levels = jax.jacfwd(period, (0, 1), has_aux=True)(space.rest, no_shocks)
    return *jacobians[0], *jacobians[1], *levels
