"""The state space of a solution by finite elements."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from pfjax.dsge.finite_elements.rules import Rules, stacked
from pfjax.statespace.shocks import ShockLaw
from pfjax.statespace.space import InitialLaw, Now, StateSpace


class ElementSpace(StateSpace):
    """The state holds the lagged variables' differences from the steady state, as at order 1."""

    rules: Rules
    # The number of variables reported, and the observables' positions among them.
    declared: int = eqx.field(static=True)
    observed: tuple[int, ...] = eqx.field(static=True)
    offset: Float[Array, " p"]
    trend: Float[Array, " p"] | None
    initial: InitialLaw
    shocks: ShockLaw
    error_cov: Float[Array, "p p"]
    status: Int[Array, ""]
    # Those of `newton.Outcome`, from which a failure is explained.
    reached: Float[Array, ""]
    trouble: Float[Array, "f nodes"]

    def transition(
        self, state: Float[Array, "n N"], shocks: Float[Array, "m N"], now: Now
    ) -> Float[Array, "n N"]:
        states = self.rules.reduction.system.states
        return self._levels(states.tolist(), state, shocks) - self.rules.inputs[states, None]

    def observe(
        self, state: Float[Array, "n N"], shocks: Float[Array, "m N"], now: Now
    ) -> Float[Array, "p N"]:
        shift = self.offset if self.trend is None else self.offset + self.trend * now.t
        return self._levels(self.observed, state, shocks) + shift[:, None]

    def variables(
        self, state: Float[Array, "n N"], shocks: Float[Array, "m N"], now: Now
    ) -> Float[Array, "v N"]:
        return self._levels(range(self.declared), state, shocks)

    def domain(self) -> dict[str, tuple[float, float]]:
        limits: dict[str, tuple[float, float]] = {}
        for axis, edges in zip(self.rules.reduction.axes, self.edges(), strict=True):
            name = axis.label.removesuffix("(-1)")
            lower, upper = limits.get(name, (-np.inf, np.inf))
            limits[name] = max(lower, float(edges[0])), min(upper, float(edges[-1]))
        return limits

    def edges(self, share: float = 1.0) -> list[Float[np.ndarray, " _"]]:
        """A concrete mesh's edges in levels, shrunk to `share`. A shock's are without its mean."""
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
        rules, reduction = self.rules, self.rules.reduction
        system, shape = reduction.system, (max(state.shape[1], shocks.shape[1]),)
        lags = system.arguments[: len(state)].tolist()
        given = dict(zip(lags, state + rules.inputs[system.states, None], strict=True))
        given |= rules.hit_by(range(len(shocks)), shocks)
        if rules.interpolant is not None:
            given |= rules.leaves(reduction.unknowns, rules.interpolant(rules.locate(given, shape)))
        return stacked(rules.evaluate([reduction.variables[j] for j in variables], given), shape)
