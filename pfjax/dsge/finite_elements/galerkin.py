"""The residuals weighted by each basis function, and their Jacobian in the nodes' values."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.dsge.finite_elements.rules import Interpolant, Rules, stacked
from pfjax.dsge.symbolic.formulas import Leaves
from pfjax.linalg.batched import total

# The share of a zigzag between neighbouring nodes that next period's rules lose.
_SMOOTHING = 0.2
# This stands for an error with no value. Unlike NaN, it spreads to the nearby nodes alone.
UNDEFINED = 1e100


class Galerkin(eqx.Module):
    """Galerkin's equations: `integral of error(x) * hat_i(x) dx = 0` for each node `i`.

    There is one such equation for each node and unknown function. The integral is by Gauss-Legendre
    quadrature, and `error` is an equilibrium condition's expected error at the point `x`.

    Attributes:
        rules: The rules at which the equations are evaluated.
        shocks, weights: The quadrature over the next period's shocks.
        legendre: The number of Gauss-Legendre points along each axis of an element.
    """

    rules: Rules
    shocks: Float[Array, "m H"]
    weights: Float[Array, " H"]
    legendre: int = eqx.field(static=True)

    @property
    def interpolant(self) -> Interpolant:
        assert self.rules.interpolant is not None
        return self.rules.interpolant

    def with_values(self, values: Float[Array, "f nodes"]) -> "Galerkin":
        """Return the same equations at other values of the nodes."""
        return eqx.tree_at(lambda problem: problem.rules.interpolant.values, self, values)

    def shrunk(self, share: Array) -> "Galerkin":
        """Scale the mesh and the shocks by `share`. Near zero, the expansion is the solution."""
        full = self.interpolant
        nodes = tuple(share * axis for axis in full.nodes)
        small = dataclasses.replace(full, nodes=nodes, constant=share**2 * full.constant)
        rules = dataclasses.replace(self.rules, interpolant=small)
        return dataclasses.replace(self, rules=rules, shocks=share * self.shocks)

    def start(self) -> Float[Array, "f nodes"]:
        """Choose first values of the nodes, which cancel the curvature along the lagged variables.

        Far out, that curvature can make a stock feed on itself, which draws Newton's method to a
        root that explodes. The first-order rule is stable everywhere.
        """
        axes, expansion = self.rules.reduction.axes, self.interpolant
        grid = jnp.stack(jnp.meshgrid(*expansion.nodes, indexing="ij")).reshape(len(axes), -1)
        lags = grid * np.array([[axis.lagged] for axis in axes])
        return -jnp.sum(lags * (expansion.curvature @ lags), axis=1) / 2

    def residuals(self) -> Float[Array, "f nodes"]:
        """Integrate the errors against each node's basis function."""
        points, tests = self._quadrature()
        flat = points.reshape(len(points), -1)
        errors, _ = self._point_errors(flat, self._anticipated(), 0.0, 0.0)
        weighted = _project(errors.T.reshape(*points.shape[1:], -1), tests)
        return weighted.reshape(-1, len(errors)).T

    def linearised(self) -> tuple[Float[Array, "f nodes"], Float[Array, "size size"]]:
        """Compute the residuals and their Jacobian, a slice at a time to bound the memory."""
        points, tests = self._quadrature()
        (count, nodes), anticipated = self.interpolant.values.shape, self._anticipated()

        def one_slice(points: Array) -> list[Array]:
            parts = self._derivatives(points.reshape(len(points), -1), anticipated)
            return [_project(part.reshape(*points.shape[1:], -1), tests[1:]) for part in parts]

        slices = jax.lax.map(one_slice, points.swapaxes(0, 1))
        residuals, jacobian = (_project(part, tests[:1]) for part in slices)
        now, ahead = jacobian.reshape(nodes, 2, nodes, count, count).transpose(1, 2, 3, 0, 4)
        smoothers = [matrix.T for matrix in self._smoothers()]
        ahead = _project(ahead.reshape(*map(len, smoothers), -1), smoothers).reshape(now.shape)
        jacobian = (now + ahead).transpose(1, 2, 3, 0)
        return residuals.reshape(nodes, count).T, jacobian.reshape(count * nodes, -1)

    def _quadrature(self) -> tuple[Float[Array, "d *grid"], list[np.ndarray]]:
        """Make the points, and for each axis the basis functions at them, times their weights.

        Every element has the same total weight. Weights by size would let the large outer
        elements, where the state seldom is, spoil the fit in the small inner ones.
        """
        roots, weights = np.polynomial.legendre.leggauss(self.legendre)
        axes, tests = [], []
        for nodes in self.interpolant.nodes:
            places = (np.arange(len(nodes) - 1)[:, None] + (1 + roots) / 2).ravel()
            hats = np.maximum(1 - np.abs(places - np.arange(len(nodes))[:, None]), 0)
            axes.append(nodes @ hats)
            tests.append(hats * np.tile(weights / 2, len(nodes) - 1))
        return jnp.stack(jnp.meshgrid(*axes, indexing="ij")), tests

    def _smoothers(self) -> list[Array]:
        """Make for each axis a matrix that damps a zigzag and leaves a parabola as it is.

        A stock moves by a small part of an element in a period, so the weighted residuals hardly
        see a zigzag along it. Undamped, one spreads from the mesh's edge into its centre.
        """
        return [
            jnp.eye(len(nodes)) - (_SMOOTHING * _roughness(nodes) if axis.lagged else 0)
            for axis, nodes in zip(self.rules.reduction.axes, self.interpolant.nodes, strict=True)
        ]

    def _anticipated(self) -> Interpolant:
        """Smooth the rules, to give those that are expected in the next period."""
        values, smoothers = self.interpolant.values, self._smoothers()
        smooth = _project(values.T.reshape(*map(len, smoothers), -1), smoothers)
        return dataclasses.replace(self.interpolant, values=smooth.reshape(-1, len(values)).T)

    def _derivatives(
        self, points: Float[Array, "d P"], anticipated: Interpolant
    ) -> tuple[Array, Float[Array, "P 2 nodes f f"]]:
        """Compute the errors, and their derivatives in today's and the next period's node values.

        Only the corners of a point's own element and of its successors' elements count.
        """
        (count, nodes), size = self.interpolant.values.shape, points.shape[1]
        zeros = jnp.zeros((count, size)), jnp.zeros((count, len(self.weights), size))
        point_errors = functools.partial(self._point_errors, points, anticipated)
        errors, pull, later = jax.vjp(point_errors, *zeros, has_aux=True)
        now, ahead = jax.vmap(pull)(jnp.eye(count)[:, :, None] * jnp.ones(size))
        derivatives = jnp.concatenate([now[:, :, None], ahead], axis=2).transpose(2, 3, 0, 1)
        visited = jnp.concatenate([points[:, None], later], axis=1)
        flat = self.interpolant.hats(visited.reshape(len(points), -1))
        corners, hats = (part.reshape(-1, *visited.shape[1:]) for part in flat)
        blocks = 2 * np.arange(size) + (np.arange(len(derivatives)) > 0)[:, None]
        table = jnp.zeros((2 * size * nodes, count, count))
        table = table.at[corners + nodes * blocks.astype(np.int32)].add(
            hats[..., None, None] * derivatives,
            mode="promise_in_bounds",
            wrap_negative_indices=False,
        )
        errors = jnp.where(jnp.isfinite(errors), errors, UNDEFINED)
        return errors.T, table.reshape(size, 2, nodes, count, count)

    def _point_errors(
        self,
        points: Float[Array, "d P"],
        anticipated: Interpolant,
        moved_now: Array | float,
        moved_next: Array | float,
    ) -> tuple[Float[Array, "f P"], Float[Array, "d H P"]]:
        """Compute each equation's error at the points, and the points that follow them.

        `moved_now` and `moved_next` are added to the rules, so that they can be differentiated in.
        """
        rules, reduction = self.rules, self.rules.reduction
        system, shape = reduction.system, (len(self.weights), points.shape[1])
        lags, now, leads = system.lags, system.now, system.leads
        today = rules.leaves(reduction.axes, points)
        today |= rules.leaves(reduction.unknowns, self.interpolant(points) + moved_now)
        values = rules.evaluate(list(reduction.on_mesh.values()), today)
        decided = dict(zip(reduction.on_mesh, values, strict=True))

        tomorrow = {lags[j]: value for j, value in decided.items()}
        tomorrow |= rules.shock_leaves(reduction.shocks, self.shocks[:, :, None])
        later = rules.locate(tomorrow, shape)
        tomorrow |= rules.leaves(reduction.unknowns, anticipated(later) + moved_next)
        expected = rules.evaluate([reduction.variables[j] for j in system.forward], tomorrow)

        today |= {now[j]: value for j, value in decided.items()}
        today |= {leads[j]: value for j, value in zip(system.forward, expected, strict=True)}
        return stacked(self._errors(today), shape[1:]), later

    def _errors(self, leaves: Leaves) -> list[Array]:
        """Compute each expected error, as the log of the ratio of its sides where that is safe.

        Marginal utility can span many orders of magnitude, and its log is nearly linear.
        """
        reduction = self.rules.reduction
        residuals = [reduction.system.residuals[row] for row in reduction.rows]
        nodes = [*residuals, *(node for node in reduction.scale_terms if node is not None)]
        means = {
            node: total(self.weights[:, None] * value) if jnp.ndim(value) == 2 else value
            for node, value in zip(nodes, self.rules.evaluate(nodes, leaves), strict=True)
        }
        return [
            means[node] if size is None else jnp.log1p(-means[node] / means[size])
            for node, size in zip(residuals, reduction.scale_terms, strict=True)
        ]


def _roughness(nodes: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Compute `D' D` for third divided differences `D`, with an eigenvalue of one for a zigzag."""
    rows = jnp.eye(len(nodes))
    for order in range(1, 4):
        rows = jnp.diff(rows, axis=0) / (nodes[order:] - nodes[:-order])[:, None]
    rows = rows / jnp.abs(rows).sum(axis=1, keepdims=True)
    return rows.T @ rows


def _project(array: Array, tests: Sequence[Array | np.ndarray]) -> Array:
    """Multiply each leading axis by its matrix, which takes it from its points to its nodes."""
    for axis, test in enumerate(tests):
        rows = array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)
        array = (test @ rows).reshape(*array.shape[:axis], len(test), *array.shape[axis + 1 :])
    return array
