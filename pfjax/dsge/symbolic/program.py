"""Evaluates nodes of a graph, with a compile time that does not grow with their number.

XLA takes minutes over the thousands of scalar operations in a model's derivatives. So they are
packed into steps that each apply one operation to a row of operands, and a loop runs the steps.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.dsge.symbolic.graph import MINUS_ONE, ONE, ZERO, Graph
from pfjax.dsge.symbolic.operations import COMPILED, ON_HOST

Instruction = tuple[str, tuple[int, ...]]


class Program:
    """A function from the values of some leaves to those of arrays of nodes.

    Args:
        graph: The graph of the nodes.
        inputs: The leaves, in the order of the vector that the function takes.
        outputs: Arrays of nodes. The function returns an array of the same shape for each.
    """

    def __init__(self, graph: Graph, inputs: Sequence[int], outputs: Sequence[Any]) -> None:
        arrays = [np.asarray(nodes, int) for nodes in outputs]
        wanted = {ZERO, ONE, MINUS_ONE}.union(*(np.unique(nodes).tolist() for nodes in arrays))
        needed = graph.reachable(wanted)
        numbers = [node for node in needed if node in graph.numbers]
        work = {node: _instruction(graph, node) for node in needed if graph.arguments[node]}
        self._width = int(np.clip(len(work) // 32, 8, 256))
        steps = _schedule(work, self._width)

        # The memory holds the inputs, the numbers, and then a row of results for each step.
        self._numbers = np.array([graph.numbers[node] for node in numbers])
        self._first = len(inputs) + len(numbers)
        slot = np.zeros(len(graph.operations), np.int32)
        slot[[*inputs, *numbers]] = np.arange(self._first)
        self._operands = np.zeros((len(steps), 3, self._width), np.int32)
        kinds: dict[tuple[str, int], int] = {}
        codes = []
        for row, nodes in enumerate(steps):
            slot[nodes] = self._first + row * self._width + np.arange(len(nodes))
            operands = slot[np.array([work[node][1] for node in nodes])]
            # Spare places repeat real work, so they cannot bring a NaN into a derivative.
            repeated = operands[np.arange(self._width) % len(nodes)]
            self._operands[row, : operands.shape[1]] = repeated.T
            codes.append(kinds.setdefault((work[nodes[0]][0], operands.shape[1]), len(kinds)))
        self._kinds, self._codes = list(kinds), np.array(codes, np.int32)
        self._outputs = [slot[nodes] for nodes in arrays]

    def __call__(self, inputs: Float[Array, " inputs"]) -> list[Array]:
        """Evaluate the outputs in JAX."""
        count = len(self._codes)
        memory = jnp.concatenate([inputs, np.append(self._numbers, np.zeros(count * self._width))])
        branches = [_branch(*kind) for kind in self._kinds]

        def step(memory: Array, instruction: tuple[Any, Any, Any]) -> tuple[Array, None]:
            code, operands, place = instruction
            results = jax.lax.switch(code, branches, take(memory, operands))
            return jax.lax.dynamic_update_slice(memory, results, (place,)), None

        if count:
            places = self._first + self._width * np.arange(count, dtype=np.uint32)
            memory, _ = jax.lax.scan(step, memory, (self._codes, self._operands, places))
        return [take(memory, slots) for slots in self._outputs]

    def on_host(self, inputs: Float[np.ndarray, " inputs"]) -> list[np.ndarray]:
        """Evaluate the outputs in NumPy, with nothing to compile."""
        memory = np.concatenate([inputs, self._numbers, np.zeros(len(self._codes) * self._width)])
        rows = memory[self._first :].reshape(-1, self._width)
        with np.errstate(all="ignore"):
            for row, code, operands in zip(rows, self._codes, self._operands, strict=True):
                operation, arity = self._kinds[code]
                row[:] = ON_HOST[operation](*memory[operands[:arity]])
        return [memory[slots] for slots in self._outputs]


def take(array: Array, index: Any) -> Array:
    """Compute `array[index]` without checks, for indices known to be in bounds and not negative."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _branch(operation: str, arity: int) -> Callable[[Array], Array]:
    return lambda operands: COMPILED[operation](*operands[:arity]).astype(float)


def _instruction(graph: Graph, node: int) -> Instruction:
    """Write a node as an operation. Sums and products become `a * b + c`, to share steps."""
    operation, arguments = graph.operations[node], graph.arguments[node]
    a, b = arguments[0], arguments[-1]
    fused = {
        "add": (a, ONE, b),
        "sub": (b, MINUS_ONE, a),
        "mul": (a, b, ZERO),
        "neg": (a, MINUS_ONE, ZERO),
    }
    return ("muladd", fused[operation]) if operation in fused else (operation, arguments)


def _schedule(work: dict[int, Instruction], width: int) -> list[list[int]]:
    """Pack the nodes into steps of one operation and at most `width` nodes, operands first."""
    users = collections.defaultdict(list)
    waiting = {}
    ready = collections.defaultdict(list)
    for node, (operation, operands) in work.items():
        pending = {operand for operand in operands if operand in work}
        waiting[node] = len(pending)
        for operand in pending:
            users[operand].append(node)
        if not pending:
            ready[operation].append(node)
    # The longest chain of work that waits on a node: those with the longest go first.
    chain: dict[int, int] = {}
    for node in reversed(work):
        chain[node] = 1 + max((chain[user] for user in users[node]), default=0)

    steps = []
    while any(ready.values()):
        operation = max(ready, key=lambda name: sum(chain[node] ** 2 for node in ready[name]))
        queue = sorted(ready[operation], key=chain.__getitem__, reverse=True)
        steps.append(queue[:width])
        ready[operation] = queue[width:]
        for node in steps[-1]:
            for user in users[node]:
                waiting[user] -= 1
                if not waiting[user]:
                    ready[work[user][0]].append(user)
    return steps
