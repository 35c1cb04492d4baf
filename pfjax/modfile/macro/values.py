"""The macro language's values, and the operators and functions on them.

A value is a bool, a float, a str, a tuple, or a list (Dynare's array).
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

from pfjax.matlab.arithmetic import FUNCTIONS, calculate

# One step is one operation, loop pass or array element. This many take about two seconds.
MAX_STEPS = 2_000_000

_KINDS = {bool: "boolean", float: "real", str: "string", tuple: "tuple", list: "array"}
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow"}
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class MacroError(Exception):
    """A fault in a macro. The processor adds the file and line."""


class Budget:
    """Bounds the work and the memory that a file's macros can ask for."""

    def __init__(self) -> None:
        self._left = float(MAX_STEPS)

    def spend(self, steps: float) -> None:
        self._left -= steps
        if not self._left >= 0:
            raise MacroError(
                f"the macros pass the limit of {MAX_STEPS:,} steps. Look for a loop or a range "
                "that is too long."
            )

    def charge_size(self, value: Any) -> Any:
        """Charge for every element of `value`, so that shared lists cannot hide a huge one."""
        if isinstance(value, list | tuple):
            self.spend(len(value))
            for item in value:
                if not isinstance(item, float):
                    self.charge_size(item)
        elif isinstance(value, str):
            self.spend(len(value) / 10)
        return value


def kind(value: Any) -> str:
    return _KINDS[type(value)]


def show(value: Any) -> str:
    """Format a value as `@{...}` writes it into the text."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.15g}"
    if isinstance(value, str):
        return value
    items = ", ".join(map(show, value))
    return f"[{items}]" if isinstance(value, list) else f"({items})"


def truth(value: Any) -> bool:
    if not isinstance(value, bool | float):
        raise MacroError(f"a condition must be a boolean or a real, not of type {kind(value)}.")
    return bool(value)


def span(start: Any, step: Any, stop: Any, budget: Budget) -> list[float]:
    """Compute the range `start:step:stop`."""
    if not all(isinstance(part, float) for part in (start, step, stop)):
        raise MacroError("a range is made of reals.")
    if step == 0:
        raise MacroError("a range with a step of zero has no end.")
    budget.spend(max((stop - start) / step, 0))
    values = []
    # Dynare adds the step again and again, and rounding decides whether the end is reached.
    while (start <= stop) if step > 0 else (start >= stop):
        budget.spend(1)
        values.append(start)
        start += step
    return values


def binary(symbol: str, left: Any, right: Any, budget: Budget) -> Any:
    kinds = kind(left), kind(right)
    if symbol in ("==", "!="):
        return (kinds[0] == kinds[1] and left == right) == (symbol == "==")
    if symbol in _ORDERINGS and kinds in (("real", "real"), ("string", "string")):
        return _ORDERINGS[symbol](left, right)
    if symbol in _ARITHMETIC and kinds == ("real", "real"):
        return calculate(_ARITHMETIC[symbol], left, right)
    if symbol == "+" and kinds in (("string", "string"), ("array", "array")):
        return left + right
    if symbol in "-|&*" and kinds == ("array", "array"):
        return _combine_arrays(symbol, left, right, budget)
    if symbol == "^" and kinds == ("array", "real") and right.is_integer() and right >= 1:
        budget.spend(right)
        product = left
        for _ in range(int(right) - 1):
            product = budget.charge_size(_combine_arrays("*", product, left, budget))
        return product
    raise MacroError(f"`{symbol}` does not apply to the types {kinds[0]} and {kinds[1]}.")


def _combine_arrays(symbol: str, left: list[Any], right: list[Any], budget: Budget) -> list[Any]:
    """Compute the product (`*`), difference (`-`), intersection (`&`) or union (`|`) of arrays."""
    budget.spend(len(left) * len(right))
    if symbol == "*":
        return [_as_tuple(a) + _as_tuple(b) for a, b in itertools.product(left, right)]
    if symbol == "-":
        return [item for item in left if item not in right]
    if symbol == "&":
        return [item for item in right if item in left]
    budget.spend(len(right) ** 2)
    return left + [item for i, item in enumerate(right) if item not in left + right[:i]]


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def unary(symbol: str, value: Any) -> Any:
    """Apply `!`, a sign, or a cast such as `(string)`."""
    if symbol == "!":
        return not truth(value)
    if symbol not in "+-":
        return _cast(symbol.strip("() \t"), value)
    if not isinstance(value, float):
        raise MacroError(f"`{symbol}` does not apply to the type {kind(value)}.")
    return -value if symbol == "-" else value


def _cast(target: str, value: Any) -> Any:
    several = isinstance(value, list | tuple)
    if target == "string":
        return show(value)
    if target in ("array", "tuple"):
        return (list if target == "array" else tuple)(value if several else [value])
    if several and len(value) == 1:
        return _cast(target, value[0])
    if target == "bool" and value in ("true", "false"):
        return value == "true"
    try:
        return float(value) if target == "real" else bool(float(value))
    except (TypeError, ValueError):
        raise MacroError(f"this {kind(value)} cannot be cast to {target}.") from None


def index(value: Any, subscripts: list[Any]) -> Any:
    """Compute `value[subscripts]`, counting from 1."""
    if not isinstance(value, list | tuple | str):
        raise MacroError(f"the type {kind(value)} cannot be indexed.")
    places = [i for part in subscripts for i in (part if isinstance(part, list) else [part])]
    for place in places:
        if not (isinstance(place, float) and place.is_integer() and 1 <= place <= len(value)):
            raise MacroError(f"the index {show(place)} is not between 1 and {len(value)}.")
    items = [value[int(place) - 1] for place in places]
    if isinstance(value, str):
        return "".join(items)
    return items[0] if len(items) == 1 else items


_ON_ONE_VALUE: dict[str, Callable[[Any], Any]] = {
    "length": lambda value: float(len(value)),
    "empty": lambda value: len(value) == 0,
    "isempty": lambda value: len(value) == 0,
    "sum": math.fsum,
    **{f"is{name}": lambda value, of=of: type(value) is of for of, name in _KINDS.items()},  # type: ignore[misc]
}


def apply(name: str, arguments: list[Any]) -> Any:
    """Call a built-in function of the macro language."""
    if name not in _ON_ONE_VALUE and name not in FUNCTIONS:
        raise MacroError(f"the macro function {name!r} is not defined.")
    try:
        if name in _ON_ONE_VALUE:
            return _ON_ONE_VALUE[name](*arguments)
        if all(isinstance(argument, float) for argument in arguments):
            # Unlike MATLAB's, this remainder has the sign of the first argument.
            return calculate("fmod" if name == "mod" else name, *arguments)
    except (TypeError, ValueError, OverflowError):
        pass
    raise MacroError(f"{name}() does not apply to ({', '.join(map(kind, arguments))}).")
