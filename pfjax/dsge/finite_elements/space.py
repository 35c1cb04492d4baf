"""The state space of a solution by finite elements."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from pfjax.dsge.finite_elements.rules import Rules, stacked
from pfjax.statespace.shocks import ShockLaw
from pfjax.statespace.space import InitialLaw, Now, Shocks, States, StateSpace


class ElementSpace(StateSpace):
    """A state space whose functions come from finite elements.

    As at order 1, the state holds the lagged variables' differences from the steady state.

    Attributes:
        rules: The solution.
        declared: The number of variables that are reported.
        observed, offset, trend: As in `Problem`.
        reached, last_errors: As in `newton.Outcome`. A failure is explained from them.
    """

    rules: Rules
    declared: int = eqx.field(static=True)
    observed: tuple[int, ...] = eqx.field(static=True)
    offset: Float[Array, " p"]
    trend: Float[Array, " p"] | None
    initial: InitialLaw
    shocks: ShockLaw
    error_cov: Float[Array, "p p"]
    status: Int[Array, ""]
    reached: Float[Array, ""]
    last_errors: Float[Array, "f nodes"]

    def transition(self, state: States, shocks: Shocks, now: Now) -> States:
        states = self.rules.reduction.system.states
        return self._levels(states.tolist(), state, shocks) - self.rules.inputs[states, None]

    def observe(self, state: States, shocks: Shocks, now: Now) -> Float[Array, "p N"]:
        shift = self.offset if self.trend is None else self.offset + self.trend * now.t
        return self._levels(self.observed, state, shocks) + shift[:, None]

    def variables(self, state: States, shocks: Shocks, now: Now) -> Float[Array, "v N"]:
        return self._levels(range(self.declared), state, shocks)

    def domain(self) -> dict[str, tuple[float, float]]:
        bounds: dict[str, tuple[float, float]] = {}
        for axis, edges in zip(self.rules.reduction.axes, self.edges(), strict=True):
            name = axis.label.removesuffix("(-1)")
            lower, upper = bounds.get(name, (-np.inf, np.inf))
            bounds[name] = max(lower, float(edges[0])), min(upper, float(edges[-1]))
        return bounds

    def edges(self, share: float = 1.0) -> list[Float[np.ndarray, " _"]]:
        """Compute the edges along each axis in levels, on the host. A shock's leave out its mean.

        Args:
            share: The factor by which the mesh is first shrunk towards the steady state.
        """
        if self.rules.interpolant is None:
            return []
        reduction, inputs = self.rules.reduction, np.asarray(self.rules.inputs)
        rests = [inputs[a.place] * (a.place < len(reduction.system.names)) for a in reduction.axes]
        nodes = [share * np.asarray(axis) for axis in self.rules.interpolant.nodes]
        return [
            rest * np.exp(deviations) if axis.logged else rest + deviations
            for axis, rest, deviations in zip(reduction.axes, rests, nodes, strict=True)
        ]

    def _levels(self, variables: Sequence[int], state: Array, shocks: Array) -> Array:
        """Compute the levels of the variables at these positions."""
        rules, reduction = self.rules, self.rules.reduction
        system, shape = reduction.system, (max(state.shape[1], shocks.shape[1]),)
        lags = system.arguments[: len(state)].tolist()
        given = dict(zip(lags, state + rules.inputs[system.states, None], strict=True))
        given |= rules.shock_leaves(range(len(shocks)), shocks)
        if rules.interpolant is not None:
            given |= rules.leaves(reduction.unknowns, rules.interpolant(rules.locate(given, shape)))
        return stacked(rules.evaluate([reduction.variables[j] for j in variables], given), shape)
