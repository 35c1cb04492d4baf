"""Builds, walks and rewrites expressions. Nothing recurses, since a long sum is a deep tree."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from pfjax.dsge.symbolic.expressions import Call, Expression, Number, Symbol
from pfjax.errors import ModelError
from pfjax.matlab.arithmetic import calculate

MAX_OPERATIONS = 500_000
ZERO, ONE = Number(0.0), Number(1.0)
Result = TypeVar("Result")


def _arguments(node: Any) -> Sequence[Any]:
    return getattr(node, "arguments", ())


def fold(
    root: Any,
    combine: Callable[[Any, list[Result]], Result],
    *,
    children: Callable[[Any], Sequence[Any]] = _arguments,
    done: dict[Any, Result] | None = None,
) -> Result:
    """Reduce a tree from its leaves up, visiting each distinct node once.

    Args:
        root: The top node, of a `Syntax` tree or an `Expression`.
        combine: Computes a node's result from the node and its children's results.
        children: Gives the children to visit. By default they are the node's `arguments`.
        done: The results of earlier calls, which are reused and added to.

    Returns:
        The root's result.
    """
    done = {} if done is None else done
    stack = [root]
    while stack:
        node = stack.pop()
        if node in done:
            continue
        below = children(node)
        if waiting := [child for child in below if child not in done]:
            stack += [node, *reversed(waiting)]
        else:
            done[node] = combine(node, [done[child] for child in below])
    return done[root]


def nodes(*roots: Any) -> list[Any]:
    """List the distinct nodes of some trees, each after its children."""
    done: dict[Any, None] = {}
    for root in roots:
        fold(root, lambda node, results: None, done=done)
    return list(done)


def symbols(*roots: Expression, done: dict[Any, None] | None = None) -> list[Symbol]:
    """List the symbols in some trees, apart from those in the nodes that are `done`."""
    found: list[Any] = []
    done = {} if done is None else done
    for root in roots:
        fold(root, lambda node, results: found.append(node), done=done)
    return [node for node in found if isinstance(node, Symbol)]


def names_in(kind: str, *roots: Expression) -> set[str]:
    return {symbol.name for symbol in symbols(*roots) if symbol.kind == kind}


def number_of(
    expression: Expression, value: Callable[[Symbol], float], done: dict[Any, float] | None = None
) -> float:
    """Evaluate an expression, where `value` gives the number for each symbol."""

    def combine(node: Expression, arguments: list[float]) -> float:
        if isinstance(node, Call):
            return calculate(node.operation, *arguments)
        return node.value if isinstance(node, Number) else value(node)

    return fold(expression, combine, done=done)


class Trees:
    """Builds one model's expressions. Equal ones are the same object, so they can key a dict."""

    def __init__(self) -> None:
        self._calls: dict[tuple[str, tuple[Expression, ...]], Call] = {}
        self._shifted: dict[int, dict[Any, Expression]] = {}

    def call(self, operation: str, *arguments: Expression) -> Expression:
        """Apply an operation, simplifying the result and reusing an equal node if there is one."""
        simpler = _simplify(operation, *arguments)
        if simpler is not None:
            return simpler
        key = operation, arguments
        if key not in self._calls:
            if len(self._calls) >= MAX_OPERATIONS:
                raise ModelError(f"The model passes the limit of {MAX_OPERATIONS:,} operations.")
            self._calls[key] = Call(operation, arguments)
        return self._calls[key]

    def substitute(
        self,
        expression: Expression,
        replace: Callable[[Symbol], Expression],
        done: dict[Any, Expression] | None = None,
    ) -> Expression:
        """Replace each symbol by `replace(symbol)`. `done` is as for `fold`."""

        def combine(node: Expression, arguments: list[Expression]) -> Expression:
            if isinstance(node, Call):
                return self.call(node.operation, *arguments)
            return replace(node) if isinstance(node, Symbol) else node

        return fold(expression, combine, done=done)

    def shift(self, expression: Expression, periods: int) -> Expression:
        """Move every variable and shock in `expression` forward by `periods`."""

        def move(symbol: Symbol) -> Symbol:
            if symbol.kind not in ("variable", "shock"):
                return symbol
            return dataclasses.replace(symbol, shift=symbol.shift + periods)

        return self.substitute(expression, move, self._shifted.setdefault(periods, {}))


def _simplify(operation: str, *arguments: Expression) -> Expression | None:
    """Apply Dynare's simplifications, such as x*0 = 0 and x/1 = x, or return None if none fits."""
    numbers = [argument.value for argument in arguments if isinstance(argument, Number)]
    if len(numbers) == len(arguments):
        value = calculate(operation, *numbers)
        return Number(value) if math.isfinite(value) else None
    left, right = arguments[0], arguments[-1]
    match operation:
        case "add" | "sub" if right == ZERO:
            return left
        case "add" if left == ZERO:
            return right
        case "mul" if ZERO in arguments:
            return ZERO
        case "mul" if left == ONE:
            return right
        case "mul" | "div" | "pow" if right == ONE:
            return left
        case "div" if left == ZERO:
            return ZERO
        case "pow" if right == ZERO:
            return ONE
        case "sub" | "div" if left == right:
            return ZERO if operation == "sub" else ONE
    return None
