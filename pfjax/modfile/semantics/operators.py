"""Translates syntax trees into the symbolic expressions that a solver can differentiate."""

from collections.abc import Callable, Sequence

from pfjax.dsge.symbolic.expressions import OPERATIONS, Expression, Number
from pfjax.errors import suggest
from pfjax.modfile.semantics.names import Names, Written
from pfjax.modfile.semantics.trees import Trees, fold
from pfjax.modfile.source import shorten
from pfjax.modfile.syntax.parser import Syntax

CHAINED_POWER = "a^b^c is ambiguous, and Dynare refuses it too. Add brackets."
_OPERATORS = ("add", "sub", "mul", "div", "pow", "neg", "lt", "le", "gt", "ge", "eq", "ne")
_FUNCTIONS = {name: name for name in OPERATIONS if name not in _OPERATORS} | {"ln": "log"}

# Takes a name's node, its translated arguments and its position, and returns its meaning in a
# block. It returns None to leave the name to the built-in functions.
Resolve = Callable[[Syntax, list[Expression], int], Expression | None]


def translate(written: Written, resolve: Resolve, names: Names, trees: Trees) -> Expression:
    """Translate an expression, with Dynare's meaning for its numbers, operators and functions.

    Args:
        written: The expression.
        resolve: Gives the meaning of its names, which differs from block to block.
        names: The declarations, for messages.
        trees: Builds and simplifies the result.
    """

    def combine(node: Syntax, arguments: list[Expression]) -> Expression:
        position = written.base + node.offset
        if node.kind == "number":
            return Number(node.number)
        if node.kind == "operator" and node.text in _OPERATORS:
            return trees.call(node.text, *arguments)
        if node.kind in ("operator", "string"):
            other = "syntax error: strings and logical operators have no place in an equation."
            raise names.source.error(position, CHAINED_POWER if node.text == "chain" else other)
        resolved = resolve(node, arguments, position)
        if resolved is not None:
            return resolved
        if node.kind == "apply":
            return _apply(node.text, arguments, position, names, trees)
        if node.text.lower() in ("inf", "nan"):
            return Number(float(node.text))
        names.require(node.text, position)
        raise names.source.error(position, f"{node.text!r} cannot be used here.")

    return fold(written.syntax, combine)


def _apply(
    name: str, arguments: Sequence[Expression], position: int, names: Names, trees: Trees
) -> Expression:
    operation = _FUNCTIONS.get(name.lower())
    if operation is None:
        near = suggest(name[:100], [*names, *_FUNCTIONS])
        raise names.source.error(
            position,
            f"{shorten(name)!r} is not declared, and is not one of Dynare's functions. pfjax does "
            f"not support external functions. {near if near.startswith('Did') else ''}".rstrip(),
        )
    if operation in ("normcdf", "normpdf") and len(arguments) == 3:
        x, mean, sd = arguments
        standard = trees.call(operation, trees.call("div", trees.call("sub", x, mean), sd))
        return standard if operation == "normcdf" else trees.call("div", standard, sd)
    if len(arguments) != OPERATIONS[operation]:
        message = f"{name}() takes {OPERATIONS[operation]} argument(s), not {len(arguments)}."
        raise names.source.error(position, message)
    return trees.call(operation, *arguments)
