"""Decision rules: a quadratic, plus a function that is linear along each axis of each element.

The axes and the rules are in deviations from the steady state, in logs where a variable is
positive. Outside the mesh the rules go on in straight lines.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pfjax.dsge.finite_elements.reduction import Quantity, Reduction
from pfjax.dsge.symbolic import formulas
from pfjax.dsge.symbolic.formulas import Leaves
from pfjax.dsge.symbolic.program import take
from pfjax.linalg.batched import apply, total


class Interpolant(eqx.Module):
    """The unknown functions: a quadratic, plus a multilinear interpolation between nodes.

    Attributes:
        nodes: The elements' edges along each axis.
        constant, gradient, curvature: The quadratic, as in `Expansion`.
        values: What the elements add to it at each node, with the last axis running fastest.
    """

    nodes: tuple[Float[Array, " _"], ...]
    constant: Float[Array, " f"]
    gradient: Float[Array, "f d"]
    curvature: Float[Array, "f d d"]
    values: Float[Array, "f nodes"]

    @property
    def bounds(self) -> Float[Array, "2 d"]:
        return jnp.array([[nodes[end] for nodes in self.nodes] for end in (0, -1)])

    def hats(self, points: Float[Array, "d N"]) -> tuple[Int[Array, "c N"], Float[Array, "c N"]]:
        """Find the corners of each point's element, and their hat functions at the point."""
        upper = np.array(list(itertools.product((False, True), repeat=len(points))))
        corners, weights = jnp.zeros((), jnp.int32), jnp.ones(())
        for axis, (nodes, x) in enumerate(zip(self.nodes, points, strict=True)):
            element = total((x >= nodes[1:-1, None]).astype(jnp.int32))
            share = (x - take(nodes, element)) / take(jnp.diff(nodes), element)
            corners = corners * len(nodes) + element + upper[:, axis, None]
            weights = weights * jnp.where(upper[:, axis, None], share, 1 - share)
        return corners, weights

    def __call__(self, points: Float[Array, "d *shape"]) -> Float[Array, "f *shape"]:
        x = points.reshape(len(points), -1)
        corners, weights = self.hats(x)
        added = total((take(self.values, (slice(None), corners)) * weights).swapaxes(0, 1))
        beyond = x - jnp.clip(x, *self.bounds[:, :, None])
        squares = (x[:, None] * x - beyond[:, None] * beyond).reshape(len(x) ** 2, -1)
        curved = apply(self.curvature.reshape(len(added), -1), squares) / 2
        rule = self.constant[:, None] + apply(self.gradient, x) + curved + added
        return rule.reshape(len(rule), *points.shape[1:])


class Rules(eqx.Module):
    """A model's formulas at one parameter point, with the functions that they leave unknown.

    Attributes:
        reduction: The formulas.
        inputs: The steady state, the shocks' means and the parameters.
        interpolant: The unknown functions, or None if every variable has a formula.
    """

    reduction: Reduction = eqx.field(static=True)
    inputs: Float[Array, " inputs"]
    interpolant: Interpolant | None

    def evaluate(self, nodes: Sequence[int], given: Leaves) -> list[Array]:
        """Evaluate nodes at the leaves given, with all other leaves at the steady state."""
        system = self.reduction.system
        leaves = formulas.at_steady_state(system, self.inputs) | given
        return formulas.compiled(system.graph, nodes, leaves, self.reduction.roots)

    def level(self, quantity: Quantity, deviation: Any) -> Array:
        rest = self.inputs[quantity.place]
        return jnp.exp(jnp.log(rest) + deviation) if quantity.logged else rest + deviation

    def deviation(self, quantity: Quantity, level: Any) -> Array:
        rest = self.inputs[quantity.place]
        return jnp.log(level) - jnp.log(rest) if quantity.logged else level - rest

    def leaves(self, quantities: Sequence[Quantity], deviations: Array) -> Leaves:
        """Convert the quantities' deviations to the values of their leaves."""
        return {q.leaf: self.level(q, row) for q, row in zip(quantities, deviations, strict=True)}

    def shock_leaves(self, shocks: Sequence[int], values: Array) -> Leaves:
        """Give the leaves of the shocks at these positions their means plus `values`."""
        system = self.reduction.system
        places = [len(system.names) + shock for shock in shocks]
        return {system.inputs[p]: self.inputs[p] + u for p, u in zip(places, values, strict=True)}

    def locate(self, given: Leaves, shape: tuple[int, ...]) -> Float[Array, "d *shape"]:
        """Compute the points of the mesh that the given lags and shocks lead to."""
        levels = self.evaluate(self.reduction.located, given)
        return stacked(list(map(self.deviation, self.reduction.axes, levels)), shape)


def stacked(rows: Sequence[Any], shape: tuple[int, ...]) -> Array:
    if not rows:
        return jnp.zeros((0, *shape))
    return jnp.stack([jnp.broadcast_to(row, shape) for row in rows])
