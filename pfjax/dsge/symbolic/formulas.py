"""Nodes of a model's graph away from the steady state: their values, and which never vanish."""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pfjax.dsge.symbolic.graph import Graph
from pfjax.dsge.symbolic.operations import COMPILED, ON_HOST
from pfjax.dsge.symbolic.system import System

Leaves = dict[int, Any]
# A term below this share of its equation's largest is no measure of the equation's size.
_SMALLEST_SHARE = 0.1


def at_steady_state(system: System, inputs: Any) -> Leaves:
    """Give every leaf its value, from a steady state's `inputs`."""
    leaves = dict(zip(system.inputs, inputs, strict=True))
    return leaves | {leaf: leaves[now] for leaf, now in system.current.items()}


def on_host(graph: Graph, nodes: Sequence[int], leaves: Leaves) -> list[Any]:
    """Evaluate nodes in NumPy. The leaves' values broadcast."""
    with np.errstate(all="ignore"):
        return _evaluate(graph, nodes, leaves, lambda node: ON_HOST[graph.operations[node]])


def compiled(graph: Graph, nodes: Sequence[int], leaves: Leaves, roots: Container[int]) -> list:
    """Evaluate nodes in JAX. The powers in `roots` have positive bases, and so are cheaper."""

    def operation(node: int) -> Callable[..., Any]:
        return _positive_power if node in roots else COMPILED[graph.operations[node]]

    return _evaluate(graph, nodes, leaves, operation)


def _positive_power(base: Any, exponent: Any) -> Any:
    return jnp.exp(exponent * jnp.log(base))


def _evaluate(
    graph: Graph, nodes: Sequence[int], leaves: Leaves, operation: Callable[[int], Callable]
) -> list[Any]:
    values = dict(leaves)
    for node in graph.reachable(nodes):
        if node in graph.numbers:
            values[node] = np.float64(graph.numbers[node])
        elif node not in values:
            value = operation(node)(*(values[argument] for argument in graph.arguments[node]))
            values[node] = value.astype(float)
    return [values[node] for node in nodes]


def terms(graph: Graph, node: int) -> Mapping[int, int]:
    """Find the terms of a sum, each with its sign."""
    signs, stack = {node: 1}, [node]
    found = {}
    while stack:
        top = stack.pop()
        pattern = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}.get(graph.operations[top])
        if pattern is None:
            found[top] = signs[top]
            continue
        for argument, sign in zip(graph.arguments[top], pattern, strict=True):
            if argument not in signs:
                signs[argument] = sign * signs[top]
                stack.append(argument)
    return found


def factors(graph: Graph, node: int, *, divisors: bool) -> set[int]:
    """Find a node and all that it is a product of, and if asked all that it is divided by."""
    counts, stack, found = {"mul": 2, "div": 1 + divisors, "neg": 1}, [node], set()
    while stack:
        if (top := stack.pop()) not in found:
            found.add(top)
            stack += graph.arguments[top][: counts.get(graph.operations[top], 0)]
    return found


class Signs:
    """Which nodes keep their sign wherever the equations hold, such as capital under a power.

    The form of the equations says what cannot be zero, and one steady state gives the signs.
    """

    def __init__(self, system: System, inputs: Float[np.ndarray, " inputs"]) -> None:
        self.graph = graph = system.graph
        self._values = at_steady_state(system, inputs)
        self._moving = set(system.arguments.tolist())
        dated = zip(system.lags, system.now, system.leads, strict=True)
        self._dates = {leaf: row for row in dated for leaf in row}
        self._leads = set(system.leads)
        self._nonzero: set[int] = set()
        for node in graph.reachable(system.residuals):
            if graph.operations[node] in ("div", "log") or self.is_root(node):
                self._mark(graph.arguments[node][graph.operations[node] == "div"])
        self._follow_equalities([list(terms(graph, node)) for node in system.residuals])

    def value(self, node: int) -> float:
        """Evaluate a node at the steady state."""
        if node not in self._values:
            needed = self.graph.reachable([node])
            self._values |= zip(needed, on_host(self.graph, needed, self._values), strict=True)
        return float(self._values[node])

    def is_root(self, node: int) -> bool:
        """Test whether a node is a power that needs a positive base."""
        if self.graph.operations[node] != "pow":
            return False
        base, exponent = map(self.value, self.graph.arguments[node])
        return base > 0 and not (exponent >= 0 and exponent.is_integer())

    def positive(self, node: int) -> bool:
        return self.nonzero(node) and self.value(node) > 0

    def nonzero(self, node: int) -> bool:
        """Test whether a node cannot vanish where the equations hold."""
        self.value(node)
        for part in self.graph.reachable([node]):
            if part not in self._nonzero and self._inherits(part):
                self._nonzero.add(part)
        return node in self._nonzero

    def scale_term(self, residual: int) -> int | None:
        """Find a term by which to measure an equation's error, or None if it has no good one.

        It is the largest term that never vanishes, with its sign, if it is not small beside the
        rest.
        """
        signs = terms(self.graph, residual)
        sizes = {term: abs(self.value(term)) for term in signs}
        least = _SMALLEST_SHARE * max(sizes.values())
        large = [term for term in signs if sizes[term] > least and self.nonzero(term)]
        if len(signs) < 2 or not large:
            return None
        term = max(large, key=sizes.__getitem__)
        return term if signs[term] > 0 else self.graph("neg", term)

    def _inherits(self, node: int) -> bool:
        """Test whether a node cannot vanish because of what its arguments are."""
        operation, arguments = self.graph.operations[node], self.graph.arguments[node]
        if self._moving.isdisjoint(self.graph.leaves(node)):
            return self.value(node) != 0
        nonzero = [argument in self._nonzero for argument in arguments]
        if operation in ("add", "sub"):
            alike = self.value(arguments[0]) * self.value(arguments[1]) > 0
            return all(nonzero) and alike == (operation == "add")
        if operation in ("div", "pow", "neg"):
            return nonzero[0]
        return operation == "exp" or (operation == "mul" and all(nonzero))

    def _mark(self, node: int) -> None:
        """Record that a node cannot be zero, and so neither can its factors, at any date."""
        for factor in factors(self.graph, node, divisors=True):
            self._nonzero.update(self._dates.get(factor, [factor]))

    def _follow_equalities(self, equations: list[list[int]]) -> None:
        """Mark what equals something nonzero, unless only its expectation does."""
        pairs = [pair for pair in equations if len(pair) == 2]
        pairs += [pair[::-1] for pair in pairs]
        pairs = [pair for pair in pairs if self._leads.isdisjoint(self.graph.leaves(pair[1]))]
        while found := [pair for pair in pairs if self.nonzero(pair[0])]:
            for pair in found:
                self._mark(pair[1])
                pairs.remove(pair)
