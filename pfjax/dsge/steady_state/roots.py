"""A few equations that a closed form solves on its way, as `fsolve` does in a steady-state file."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.dsge.steady_state.newton import ReferenceSteadyState, continue_steady_state
from pfjax.dsge.steady_state.static import Linearisation, linearisation, size_of_terms
from pfjax.dsge.symbolic.program import Program
from pfjax.dsge.symbolic.system import System


class RootFinder:
    """Finds a root by continuation from the one at the model's own values.

    Args:
        system: The model, whose graph holds the nodes.
        unknowns, residuals: The leaves to solve for, and the nodes that are zero at the root.
        needed: A node that is zero where the root is not used.
        known: The leaves on which they depend.
        start: The root at the model's own values, or else a guess.
        defaults: The values of `known` there.
    """

    def __init__(
        self,
        system: System,
        unknowns: Sequence[int],
        residuals: Sequence[int],
        needed: int,
        known: Sequence[int],
        start: Sequence[float],
        defaults: Float[np.ndarray, " k"],
    ) -> None:
        graph = system.graph
        read = set(graph.leaves(*residuals))
        self._places = np.array([i for i, leaf in enumerate(known) if leaf in read], int)
        terms = [size_of_terms(graph, node) for node in residuals]
        outputs = [residuals, terms, system.differentiate(residuals, unknowns)]
        self._local = Program(graph, [*unknowns, *(known[i] for i in self._places)], outputs)
        self._needed = Program(graph, known, [[needed]])
        self._defaults = np.nan_to_num(defaults[self._places])
        values = np.array(start, float)
        with np.errstate(all="ignore"):
            left, sizes, slopes = self._local.on_host(np.concatenate([values, self._defaults]))
            found = bool(linearisation(np, values, left, sizes, slopes, slopes).solved.all())
        pinned = np.zeros(len(values), bool)
        self._reference = ReferenceSteadyState(self, values, found, self._defaults, pinned)

    def around(self, values: Float[Array, " n"], known: Float[Array, " k"]) -> Linearisation:
        residuals, terms, jacobian = self._local(jnp.concatenate([values, known]))
        return linearisation(jnp, values, residuals, terms, jacobian, jacobian)

    def __call__(self, xp: Any, known: Any) -> Any:
        """Compute the root, which is NaN if there is none. With NumPy as `xp` it is concrete."""
        given, reference = known[self._places], self._reference
        if xp is np and np.array_equal(given, self._defaults):
            return np.where(reference.found, reference.values, np.nan)
        # Where the root is not used, the lack of one must not spoil the derivatives.
        given = jnp.where(self._needed(known)[0] != 0, given, self._defaults)
        return xp.asarray(continue_steady_state(reference, given))
