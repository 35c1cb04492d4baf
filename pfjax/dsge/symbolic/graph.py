"""Expressions as one graph in which equal subexpressions are one node, and their derivatives.

A node is an integer, larger than those of its arguments. Nothing here recurses, so a sum of
thousands of terms is no trouble.
"""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterable, Mapping

import numpy as np

from pfjax.dsge.symbolic.expressions import Call, Expression, Number, Symbol
from pfjax.dsge.symbolic.operations import ON_HOST

ZERO, ONE, MINUS_ONE = 0, 1, 2
# These operations are piecewise constant, so their derivatives are zero.
_STEPS = ("lt", "le", "gt", "ge", "eq", "ne", "sign")


class Graph:
    """A growing set of expressions, which are simplified and shared as they are added.

    Attributes:
        operations, arguments: Each node's operation, and the nodes to which it applies.
        numbers: The value of each node that is a constant.
        support: For each node, a bit mask of the leaves that it depends on.
    Example:
        >>> graph = Graph()
        >>> x = graph.leaf("x")
        >>> graph.derivative(graph("mul", x, x), x) == graph("add", x, x)
        True
    """

    def __init__(self) -> None:
        self.operations: list[str] = []
        self.arguments: list[tuple[int, ...]] = []
        self.numbers: dict[int, float] = {}
        self.support: list[int] = []
        self._leaves: list[int] = []
        self._known: dict[Hashable, int] = {}
        self._derivatives: dict[tuple[int, int], int] = {}
        for value in 0.0, 1.0, -1.0:
            self.number(value)

    def _add(self, key: Hashable, operation: str, arguments: tuple[int, ...], support: int) -> int:
        node = self._known.setdefault(key, len(self.operations))
        if node == len(self.operations):
            self.operations.append(operation)
            self.arguments.append(arguments)
            self.support.append(support)
        return node

    def number(self, value: float) -> int:
        """Return the node of a constant."""
        node = self._add(("number", float(value)), "number", (), 0)
        self.numbers.setdefault(node, float(value))
        return node

    def leaf(self, name: Hashable) -> int:
        """Return the node of a named unknown."""
        key = "leaf", name
        if key not in self._known:
            self._leaves.append(self._add(key, "leaf", (), 1 << len(self._leaves)))
        return self._known[key]

    def leaves(self, *nodes: int) -> list[int]:
        """List the leaves that any of the nodes depends on."""
        bits, found = 0, []
        for node in nodes:
            bits |= self.support[node]
        while bits:
            found.append(self._leaves[(bits & -bits).bit_length() - 1])
            bits &= bits - 1
        return found

    def __call__(self, operation: str, *arguments: int) -> int:
        """Return the node of an operation on nodes, simplified."""
        if (node := self._rewritten(operation, *arguments)) is not None:
            return node
        if all(argument in self.numbers for argument in arguments):
            with np.errstate(all="ignore"):
                return self.number(ON_HOST[operation](*(self.numbers[a] for a in arguments)))
        if operation in ("add", "mul"):
            arguments = tuple(sorted(arguments))
        support = self.support[arguments[0]] | self.support[arguments[-1]]
        return self._add((operation, arguments), operation, arguments, support)

    def _rewritten(self, operation: str, a: int, b: int | None = None) -> int | None:
        """Find a simpler node with the same value, if there is one."""
        g, number = self, self.number
        match operation, self.numbers.get(a), None if b is None else self.numbers.get(b):
            case ("mul" | "gate", 0, _) | ("mul", _, 0) | ("div", 0, None) | ("gate", _, 0):
                return ZERO
            case ("add" | "sub", _, 0) | ("mul" | "div" | "pow" | "lowered_pow", _, 1):
                return a
            case ("add", 0, _) | ("mul", 1, _):
                return b
            case ("pow" | "lowered_pow", _, 0) | ("pow" | "lowered_pow", 1, _):
                return ONE
            case "pow" | "lowered_pow", _, 2:
                return g("mul", a, a)
            case "sub" | "div", None, None if a == b:
                return ZERO if operation == "sub" else ONE
            case "neg", _, _ if self.operations[a] == "neg":
                return self.arguments[a][0]
            case "sqrt", _, _:
                return g("pow", a, number(0.5))
            case "log10", _, _:
                return g("div", g("log", a), number(math.log(10)))
            case "normcdf", _, _:
                return g("mul", number(0.5), g("erfc", g("mul", a, number(-math.sqrt(0.5)))))
            case "normpdf", _, _:
                density = g("exp", g("mul", number(-0.5), g("mul", a, a)))
                return g("mul", number(1 / math.sqrt(2 * math.pi)), density)
        return None

    def read(self, expression: Expression, resolve: Callable[[Symbol], int]) -> int:
        """Add an expression tree and return its node. `resolve` gives each symbol's node."""
        done: dict[int, int] = {}
        stack = [expression]
        while stack:
            tree = stack[-1]
            if isinstance(tree, Call):
                if waiting := [child for child in tree.arguments if id(child) not in done]:
                    stack.extend(waiting)
                    continue
                node = self(tree.operation, *(done[id(child)] for child in tree.arguments))
            else:
                node = self.number(tree.value) if isinstance(tree, Number) else resolve(tree)
            done[id(stack.pop())] = node
        return done[id(expression)]

    def reachable(self, nodes: Iterable[int]) -> list[int]:
        """List the nodes and all that they are made from, each after its arguments."""
        seen = set(nodes)
        stack = list(seen)
        while stack:
            for argument in self.arguments[stack.pop()]:
                if argument not in seen:
                    seen.add(argument)
                    stack.append(argument)
        return sorted(seen)

    def digest(self, nodes: list[int]) -> str:
        """Hash some expressions, in a way that does not depend on the numbers of their nodes."""
        names = {node: key for key, node in self._known.items() if not self.arguments[node]}
        digests: dict[int, str] = {}
        for node in self.reachable(nodes):
            parts = [digests[argument] for argument in self.arguments[node]]
            if self.operations[node] in ("add", "mul"):
                parts.sort()
            text = repr(names.get(node) or (self.operations[node], parts))
            digests[node] = hashlib.sha256(text.encode()).hexdigest()
        return "".join(digests[node] for node in nodes)

    def substitute(self, nodes: np.ndarray, replacements: Mapping[int, int]) -> np.ndarray:
        """Replace some leaves by other nodes throughout an array of nodes."""
        distinct, places = np.unique(nodes, return_inverse=True)
        new: dict[int, int] = {}
        for node in self.reachable(distinct.tolist()):
            if arguments := self.arguments[node]:
                new[node] = self(self.operations[node], *(new[a] for a in arguments))
            else:
                new[node] = replacements.get(node, node)
        return np.array([new[node] for node in distinct], int)[places].reshape(np.shape(nodes))

    def derivative(self, node: int, leaf: int) -> int:
        """Differentiate a node in a leaf by the chain rule, remembering each result on the way."""
        bit, known = self.support[leaf], self._derivatives
        if not self.support[node] & bit:
            return ZERO
        known[leaf, leaf] = ONE
        stack = [node]
        while stack:
            top = stack.pop()
            if (top, leaf) in known:
                continue
            moving = [(i, a) for i, a in enumerate(self.arguments[top]) if self.support[a] & bit]
            if waiting := [a for _, a in moving if (a, leaf) not in known]:
                stack += [top, *waiting]
                continue
            total = ZERO
            for place, argument in moving:
                product = "gate" if self.operations[top] == "gate" else "mul"
                term = self(product, self._partial(top, place), known[argument, leaf])
                total = self("add", total, term)
            known[top, leaf] = total
        return known[node, leaf]

    def _partial(self, node: int, place: int) -> int:
        """Differentiate a node in its first or second argument."""
        g, number, operation = self, self.number, self.operations[node]
        a, b = self.arguments[node][0], self.arguments[node][-1]
        match operation, place:
            case ("add", _) | ("sub", 0):
                return ONE
            case "sub" | "neg", _:
                return MINUS_ONE
            case "mul", _:
                return a if place else b
            case "gate", _:
                return a if place else ZERO
            case "div", _:
                return g("neg", g("div", node, b)) if place else g("div", ONE, b)
            case "pow" | "lowered_pow", 0:
                return g("mul", b, g("lowered_pow", a, g("sub", b, ONE)))
            case "pow" | "lowered_pow", 1:
                return g("mul", node, g("log", a))
            case "min" | "max", _:
                # At a tie the second argument counts, as in Dynare.
                first = g("lt" if operation == "min" else "gt", a, b)
                return g("sub", ONE, first) if place else first
            case "erf" | "erfc", _:
                height = (2 if operation == "erf" else -2) / math.sqrt(math.pi)
                return g("mul", number(height), g("exp", g("neg", g("mul", a, a))))
        return ZERO if operation in _STEPS else _DERIVATIVES[operation](g, a, node)


def _inverse_root(g: Graph, node: int) -> int:
    return g("pow", node, g.number(-0.5))


# The derivative of y = f(x).
_DERIVATIVES: dict[str, Callable[[Graph, int, int], int]] = {
    "exp": lambda g, x, y: y,
    "log": lambda g, x, y: g("div", ONE, x),
    "cbrt": lambda g, x, y: g("div", g.number(1 / 3), g("mul", y, y)),
    "abs": lambda g, x, y: g("sign", x),
    "sin": lambda g, x, y: g("cos", x),
    "cos": lambda g, x, y: g("neg", g("sin", x)),
    "tan": lambda g, x, y: g("add", ONE, g("mul", y, y)),
    "asin": lambda g, x, y: _inverse_root(g, g("sub", ONE, g("mul", x, x))),
    "acos": lambda g, x, y: g("neg", _inverse_root(g, g("sub", ONE, g("mul", x, x)))),
    "atan": lambda g, x, y: g("div", ONE, g("add", ONE, g("mul", x, x))),
    "sinh": lambda g, x, y: g("cosh", x),
    "cosh": lambda g, x, y: g("sinh", x),
    "tanh": lambda g, x, y: g("sub", ONE, g("mul", y, y)),
    "asinh": lambda g, x, y: _inverse_root(g, g("add", g("mul", x, x), ONE)),
    "acosh": lambda g, x, y: _inverse_root(g, g("sub", g("mul", x, x), ONE)),
    "atanh": lambda g, x, y: g("div", ONE, g("sub", ONE, g("mul", x, x))),
}
