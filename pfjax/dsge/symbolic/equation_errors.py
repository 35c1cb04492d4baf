"""The expected residuals of a model's equations at given values, free of units. On the host."""

import collections

import numpy as np
from jaxtyping import Float

from pfjax.dsge.symbolic import formulas
from pfjax.dsge.symbolic.graph import ZERO
from pfjax.dsge.symbolic.system import System
from pfjax.errors import ModelError, suggest

# The terms of an equation that are all below this vanish in the steady state.
_VANISHING = 1e-9
# Each node of the graph holds about this many numbers at a time.
_AT_ONCE = 20_000


class EquationErrors:
    """Computes `E[t] residual / size` for each equation, by quadrature over the next shocks.

    An equation's size is its largest term that cannot vanish. If it has none, it is its largest
    term in the steady state, or else one.

    Args:
        system: The equations.
        inputs: The steady state, the shocks' means and the parameters.
        units: A variable, or None. An equation with expectations that holds it is then measured by
            its derivative in that variable, or in its log if it must be positive.
    """

    def __init__(
        self, system: System, inputs: Float[np.ndarray, " inputs"], units: str | None
    ) -> None:
        self.system, self.inputs = system, inputs
        signs = formulas.Signs(system, inputs)
        self._sizes = [self._size(signs, residual) for residual in system.residuals]
        if units is not None:
            self._measure_in(signs, units)

    @property
    def labels(self) -> list[str]:
        """The equations' labels without file and line. Those that repeat are numbered."""
        seen: collections.Counter[str] = collections.Counter()
        labels = []
        for label in self.system.labels:
            short = label.rpartition(" (")[0] or label
            seen[short] += 1
            labels.append(short if seen[short] == 1 else f"{short}, part {seen[short]}")
        return labels

    def _size(self, signs: formulas.Signs, residual: int) -> int:
        graph = self.system.graph
        if (scale_term := signs.scale_term(residual)) is not None:
            return graph("mul", scale_term, graph.number(np.sign(signs.value(scale_term))))
        largest = max(abs(signs.value(term)) for term in formulas.terms(graph, residual))
        return graph.number(largest if largest > _VANISHING else 1.0)

    def _measure_in(self, signs: formulas.Signs, name: str) -> None:
        system = self.system
        if name not in system.names:
            raise ModelError(f"units={name!r} is not a variable. " + suggest(name, system.names))
        column, jacobian = system.names.index(name), system.split(system.jacobian)
        has_lead = (jacobian.lead != ZERO).any(axis=1)
        rows = np.flatnonzero((jacobian.now[:, column] != ZERO) & has_lead)
        if not rows.size:
            raise ModelError(f"No equation with expectations holds today's {name!r}: omit units=.")
        leaf = system.inputs[column]
        for row in rows:
            size = int(jacobian.now[row, column])
            self._sizes[row] = system.graph("mul", size, leaf) if signs.positive(leaf) else size

    def __call__(
        self,
        lags: Float[np.ndarray, "s N"],
        now: Float[np.ndarray, "v N"],
        ahead: Float[np.ndarray, "f H N"],
        shocks: Float[np.ndarray, "m N"],
        weights: Float[np.ndarray, " H"],
    ) -> Float[np.ndarray, "v N"]:
        """Compute the errors at `N` points.

        Args:
            lags, now, shocks: The states, the variables and the shocks at each point.
            ahead: The forward-looking variables after each node of the quadrature.
            weights: The weights of those nodes.
        """
        system, step = self.system, max(1, _AT_ONCE // len(weights))
        means = self.inputs[len(now) : len(now) + len(shocks), None]
        arguments = [*lags, *now, *ahead, *(means + shocks)]
        parts = []
        for first in range(0, now.shape[1], step):
            chosen = [values[..., first : first + step] for values in arguments]
            leaves = formulas.at_steady_state(system, self.inputs)
            leaves |= zip(system.arguments.tolist(), chosen, strict=True)
            values = formulas.on_host(system.graph, [*system.residuals, *self._sizes], leaves)
            with np.errstate(all="ignore"):
                expected = np.broadcast_arrays(*(weights @ v if v.ndim > 1 else v for v in values))
                parts.append(np.divide(*np.split(np.array(expected), 2)))
        return np.concatenate(parts, axis=1)
