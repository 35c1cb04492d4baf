"""The state space of a solution by finite elements, and where on its mesh a failure lies."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from pfjax.dsge.finite_elements.galerkin import UNDEFINED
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

    def centre(self, periods: int) -> Float[Array, " p"]:
        first = super().centre(periods)
        return first if self.trend is None else first + self.trend * (periods - 1) / 2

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


def explain_failure(space: ElementSpace) -> str:
    """Describe the region that could be solved, and the node at which the next stage failed."""
    reduction, reached = space.rules.reduction, float(space.reached)
    labels = [axis.label for axis in reduction.axes]

    def region(share: float) -> str:
        edges = zip(labels, space.edges(share), strict=True)
        return ", ".join(f"{label} from {at[0]:.4g} to {at[-1]:.4g}" for label, at in edges)

    opening = f"The finite elements do not converge on the region with {region(1.0)}."
    if reached == 0:
        return (
            f"{opening} They fail even on a small part of it around the steady state. Check that "
            "the equations are smooth there and do not overflow, or try a smaller width=."
        )
    last_errors = np.abs(np.asarray(space.last_errors))
    edges = space.edges(reached)
    _, node = np.unravel_index(np.argmax(last_errors), last_errors.shape)
    places = np.unravel_index(node, [len(axis) for axis in edges])
    point = ", ".join(f"{n} = {at[i]:.4g}" for n, at, i in zip(labels, edges, places, strict=True))
    undefined = last_errors.max() > UNDEFINED**0.5
    fault = "the equations have no value" if undefined else "Newton's method stalls"
    return (
        f"{opening} With the mesh and the shocks shrunk to {reached:.0%} they do "
        f"({region(reached)}), and past that {fault} near {point}. Keep the mesh out of that "
        "region with FiniteElements(width=...) or bounds={...}, or give it more elements. The "
        "model may also have no equilibrium there."
    )
