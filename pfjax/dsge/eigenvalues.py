"""The eigenvalues of the linearised model, by SciPy's QZ decomposition.

They serve to report and to explain, on the host. The likelihood itself never needs them.
"""

import functools

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float, Int

from pfjax.dsge.symbolic.equations import STABLE_RADIUS
from pfjax.dsge.symbolic.system import System

# A stable root of at least this modulus is a unit root, as in Dynare.
UNIT_RADIUS = 1 - 1e-6


def unit_radius(radius: float) -> float:
    """Give the least modulus of a unit root, if the roots up to `radius` are stable."""
    return UNIT_RADIUS if radius <= STABLE_RADIUS else 2 - radius


class Pencil:
    """The linearised model as the matrix pencil `later @ w[t+1] = earlier @ w[t]`.

    Here `w[t] = (x[t-1][lagged], x[t])`. A unique stable solution needs as many unstable
    eigenvalues as forward-looking variables, and the rank condition (Blanchard and Kahn, 1980).

    Args:
        system: The equations.
        jacobian: Their first derivatives at the steady state.
    """

    def __init__(self, system: System, jacobian: Float[np.ndarray, "n arguments"]) -> None:
        self._system = system
        square = system.by_variable(jacobian)
        for axes in (0, 2), (0, 1):
            size = np.abs(square).max(axis=axes, keepdims=True)
            square = square / np.where(size > 0, size, 1.0)
        self._square = lag, now, lead = square
        s, n = len(system.lagged), len(now)
        self._later = scipy.linalg.block_diag(np.eye(s), lead)
        self._earlier = np.block(
            [[np.zeros((s, s)), np.eye(n)[system.lagged]], [-lag[:, system.lagged], -now]]
        )

    def _subspace(self, low: float, high: float) -> np.ndarray:
        """Find a basis of the deflating subspace of the eigenvalues with moduli in a range."""

        def chosen(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
            return (abs(alpha) >= low * abs(beta)) & (abs(alpha) <= high * abs(beta))

        *_, alpha, beta, _, basis = scipy.linalg.ordqz(
            self._earlier, self._later, chosen, "complex"
        )
        return basis[:, : chosen(alpha, beta).sum()]

    @functools.cached_property
    def eigenvalues(self) -> Complex[np.ndarray, " roots"]:
        """One for each variable with a lag and each with a lead, by modulus, as in Dynare."""
        alpha, beta = scipy.linalg.eigvals(self._earlier, self._later, homogeneous_eigvals=True)
        finite = np.abs(beta) > 1e-13 * np.abs(alpha)
        roots = np.where(finite, alpha / np.where(finite, beta, 1.0), np.inf)
        count = len(self._system.lagged) + len(self._system.forward)
        return roots[np.argsort(np.abs(roots))][:count]

    @property
    def unstable(self) -> int:
        """The number of eigenvalues outside the unit circle."""
        return int(np.sum(np.abs(self.eigenvalues) > self._system.radius))

    def rank_condition(self) -> bool:
        """Test whether a stable path starts from every value of the states."""
        on_states = self._subspace(0, self._system.radius)[: len(self._system.lagged)]
        return bool(np.all(np.linalg.svd(on_states, compute_uv=False) > 1e-12))

    def nonstationary(self) -> Int[np.ndarray, " k"]:
        """Find the variables that a unit root moves."""
        moduli, radius = np.abs(self.eigenvalues), self._system.radius
        least = unit_radius(radius)
        if not np.any((moduli >= least) & (moduli <= radius)):
            return np.zeros(0, int)
        return _involved(self._subspace(least, radius)[len(self._system.lagged) :])

    def collinear(self) -> tuple[Int[np.ndarray, " e"], Int[np.ndarray, " v"]]:
        """Find equations that are linearly dependent, and the variables that they leave free."""
        # With dependent equations `lag / z + now + lead * z` is singular at every `z`. Otherwise
        # it is singular only at the eigenvalues, which an arbitrary `z` misses.
        z = 0.73 + 0.59j
        lag, now, lead = self._square
        left, singular, right = np.linalg.svd(lag / z + now + lead * z)
        null = singular < 1e-12
        return _involved(left[:, null]), _involved(right[null].T)


def _involved(basis: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.abs(basis).max(axis=1, initial=0) > 1e-7)
