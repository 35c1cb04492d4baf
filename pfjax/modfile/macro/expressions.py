"""Parses and evaluates the expressions in macro directives and in `@{...}`."""

import functools
import re
from collections import ChainMap
from collections.abc import Iterator
from typing import Any

from lark import Lark, Tree, UnexpectedInput

from pfjax.errors import suggest
from pfjax.modfile.macro import values
from pfjax.modfile.macro.values import Budget, MacroError
from pfjax.modfile.source import shorten

MAX_DEPTH = 150
Scope = ChainMap[str, Any]


@functools.cache
def _parser() -> Lark:
    starts = ["expression", "definition", "loop"]
    return Lark.open("macro.lark", rel_to=__file__, parser="lalr", start=starts)


class MacroEvaluator:
    """Evaluates macro expressions, and holds the variables and functions defined so far.

    Attributes:
        budget: The work that the file's macros may still do.
        consulted: The names that were looked up, to tell whether any in `defines=` is unused.

    Example:
        >>> MacroEvaluator().value_of("[i^2 for i in 1:4 when i > 2]")
        [9.0, 16.0]
    """

    def __init__(self) -> None:
        self.variables: Scope = ChainMap()
        self.functions: dict[str, tuple[list[str], Tree[Any]]] = {}
        self.budget = Budget()
        self.consulted: set[str] = set()
        self._depth = 0
        self._trees: dict[tuple[str, str], Tree[Any]] = {}

    def parse(self, text: str, start: str = "expression") -> Any:
        """Parse text by the grammar's rule `start`. Trees are cached, since loops repeat them."""
        if (text, start) not in self._trees:
            self.budget.spend(2 * len(text))
            try:
                self._trees[text, start] = _parser().parse(text, start=start)
            except UnexpectedInput:
                raise MacroError(f"syntax error in the macro text `{shorten(text)}`.") from None
        return self._trees[text, start]

    def value_of(self, text: str) -> Any:
        return self.evaluate(self.parse(text), self.variables)

    def is_defined(self, name: str) -> bool:
        self.consulted.add(name)
        return name in self.variables or name in self.functions

    def define(self, text: str) -> str:
        """Carry out `@#define text`, and return the name defined."""
        name, signature, body = self.parse(text, "definition").children
        if signature is not None and body is not None:
            self.functions[str(name)] = [str(n) for n in signature.children if n], body
        else:
            self.variables[str(name)] = 1.0 if body is None else self.evaluate(body, self.variables)
        return str(name)

    def passes(self, loop: Tree[Any], scope: Scope) -> Iterator[Any]:
        """Yield each item of a loop that meets its condition, with its names bound in `scope`."""
        target, collection, condition = loop.children
        items = self.evaluate(collection, scope)
        if not isinstance(items, list):
            raise MacroError(f"a loop runs over an array, not the type {values.kind(items)}.")
        names = [str(name) for name in target.children]
        for item in items:
            self.budget.spend(1)
            parts = item if len(names) > 1 else (item,)
            if not isinstance(parts, tuple) or len(parts) != len(names):
                raise MacroError(f"each item of this loop must be a tuple of {len(names)}.")
            scope.update(zip(names, parts, strict=True))
            if condition is None or values.truth(self.evaluate(condition, scope)):
                yield item

    def evaluate(self, tree: Tree[Any], scope: Scope) -> Any:
        self.budget.spend(2)
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise MacroError(
                f"a macro expression is nested more than {MAX_DEPTH} deep. Does a macro "
                "function call itself?"
            )
        value = getattr(self, f"_{tree.data}")(scope, *tree.children)
        self._depth -= 1
        return self.budget.charge_size(value)

    # One method for each rule of macro.lark.

    def _number(self, scope: Scope, text: str) -> float:
        return float(text.lower().replace("d", "e"))

    def _string(self, scope: Scope, text: str) -> str:
        def substitute(match: re.Match[str]) -> str:
            return values.show(self.evaluate(self.parse(match[1]), scope))

        return re.sub(r"@\{([^{}]*)\}", substitute, text[1:-1])

    def _name(self, scope: Scope, name: str) -> Any:
        self.consulted.add(str(name))
        if name in scope:
            return scope[name]
        constants = {"true": True, "false": False, "inf": float("inf"), "nan": float("nan")}
        if name.lower() in constants:
            return constants[name.lower()]
        raise MacroError(
            f"the macro variable {str(name)!r} is not defined. Set it with @#define or "
            f"`defines=`. {suggest(name, scope) if scope else ''}".rstrip()
        )

    def _items(self, scope: Scope, *items: Tree[Any]) -> list[Any]:
        return [self.evaluate(item, scope) for item in items]

    def _array(self, scope: Scope, items: Tree[Any]) -> list[Any]:
        array = self._items(scope, *items.children)
        # Files written before Dynare 4.6 mean the range itself by [1:4].
        return array[0] if [item.data for item in items.children] == ["range"] else array

    def _tuple(self, scope: Scope, first: Tree[Any], rest: Tree[Any]) -> tuple[Any, ...]:
        return tuple(self._items(scope, first, *rest.children))

    def _either(self, scope: Scope, *sides: Tree[Any]) -> bool:
        return any(values.truth(self.evaluate(side, scope)) for side in sides)

    def _both(self, scope: Scope, *sides: Tree[Any]) -> bool:
        return all(values.truth(self.evaluate(side, scope)) for side in sides)

    def _binary(self, scope: Scope, left: Tree[Any], symbol: str, right: Tree[Any]) -> Any:
        first, second = self.evaluate(left, scope), self.evaluate(right, scope)
        return values.binary(str(symbol), first, second, self.budget)

    def _unary(self, scope: Scope, symbol: str, operand: Tree[Any]) -> Any:
        return values.unary(str(symbol), self.evaluate(operand, scope))

    def _member(self, scope: Scope, left: Tree[Any], right: Tree[Any]) -> bool:
        item, collection = self._items(scope, left, right)
        if not isinstance(collection, list | tuple):
            raise MacroError("`in` needs an array or a tuple on its right.")
        return item in collection

    def _range(self, scope: Scope, *parts: Tree[Any] | None) -> list[float]:
        start, *step, stop = self._items(scope, *filter(None, parts))
        return values.span(start, step[0] if step else 1.0, stop, self.budget)

    def _index(self, scope: Scope, value: Tree[Any], subscripts: Tree[Any]) -> Any:
        # A look-up in a long array should cost one step, not the array's length.
        named = value.data == "name"
        whole = self._name(scope, str(value.children[0])) if named else self.evaluate(value, scope)
        return values.index(whole, self._array(scope, subscripts))

    def _apply(self, scope: Scope, name: str, items: Tree[Any]) -> Any:
        if name == "defined" and [item.data for item in items.children] == ["name"]:
            return self.is_defined(str(items.children[0].children[0]))
        arguments = self._items(scope, *items.children)
        if name not in self.functions:
            return values.apply(str(name), arguments)
        names, body = self.functions[name]
        if len(names) != len(arguments):
            raise MacroError(f"{name}() takes {len(names)} arguments, not {len(arguments)}.")
        return self.evaluate(body, scope.new_child(dict(zip(names, arguments, strict=True))))

    def _comprehension(self, scope: Scope, item: Tree[Any], loop: Tree[Any]) -> list[Any]:
        inner = scope.new_child()
        return [self.evaluate(item, inner) for _ in self.passes(loop, inner)]

    def _filter(self, scope: Scope, head: Tree[Any], condition: Tree[Any]) -> list[Any]:
        if head.data != "member" or head.children[0].data not in ("name", "tuple"):
            raise MacroError("write a filter as [name in array when condition].")
        names = head.children[0].scan_values(lambda token: token is not None)
        loop = Tree("loop", [Tree("target", list(names)), head.children[1], condition])
        return list(self.passes(loop, scope.new_child()))
