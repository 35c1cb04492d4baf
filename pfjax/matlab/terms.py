"""Numbers that are formulas in the parameters, which is how a steady state gets its derivatives.

A matrix that holds a `Term` has the dtype `object`, and its other entries are floats.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pfjax.matlab.arithmetic import FUNCTIONS
from pfjax.matlab.errors import require_size
from pfjax.matlab.tokens import words

COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"
# What a formula may have. A gate is its second argument where its first holds, and else zero.
OPERATIONS = words(
    """add sub mul div pow neg min max exp log log10 sqrt abs sign sin cos tan asin acos atan sinh
    cosh tanh asinh acosh atanh erf erfc normcdf normpdf gate"""
).union(COMPARISONS)
# An array of formulas is slow, so it has a lower limit than one of numbers.
MAX_FORMULAS = 100_000

_serials = itertools.count()


@dataclasses.dataclass(frozen=True, eq=False, repr=False, slots=True)
class Term:
    """An operation on terms and floats, or a leaf.

    Attributes:
        operation: One of `OPERATIONS`, or else the kind of a leaf, such as "parameter".
        arguments: The operands. A leaf has none.
        at: Its value at the model's own parameters.
        moves: Whether estimation changes it. If not, `at` may stand in for it.
        label: A leaf's name.
        serial: A number that is larger than those of all earlier terms, and so of its operands.
    """

    operation: str
    arguments: tuple["Scalar", ...]
    at: float
    moves: bool
    label: str = ""
    serial: int = dataclasses.field(default_factory=_serials.__next__)


Scalar = Term | float


def mark() -> int:
    """Return a number that separates the terms so far from all later ones."""
    return next(_serials)


def at(x: Scalar) -> float:
    return x.at if isinstance(x, Term) else float(x)


def calculate(operation: str, *numbers: float) -> float:
    if operation == "gate":
        return numbers[1] if numbers[0] else 0.0
    return float(FUNCTIONS[operation](*map(np.float64, numbers)))


def apply(operation: str, *arguments: Scalar) -> Scalar:
    """Apply an operation, which gives a float if no operand is a term or the rest decide it."""
    first, last = arguments[0], arguments[-1]
    if operation in ("mul", "gate") and (first == 0 or last == 0):
        return 0.0
    if (operation, first) in (("add", 0), ("mul", 1), ("gate", 1)):
        return last
    if (operation, last) in (("add", 0), ("sub", 0), ("mul", 1), ("div", 1), ("pow", 1)):
        return first
    value = calculate(operation, *map(at, arguments))
    if not (terms := [one for one in arguments if isinstance(one, Term)]):
        return value
    return Term(operation, arguments, value, any(term.moves for term in terms))


def both(first: Scalar, second: Scalar) -> Scalar:
    """Combine two conditions, each 1 or 0."""
    return apply("min", first, second) if isinstance(first, Term) else apply("mul", first, second)


def opposite(condition: Scalar) -> Scalar:
    return apply("eq", condition, 0.0)


def elementwise(operation: str, *arrays: np.ndarray) -> np.ndarray:
    """Apply an operation to each entry of arrays whose shapes broadcast."""
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    if not any(array.dtype == object for array in arrays):
        require_size(*shape)
        return np.asarray(FUNCTIONS[operation](*(array.astype(float) for array in arrays)))
    require_size(*shape, limit=MAX_FORMULAS)
    each = np.frompyfunc(functools.partial(apply, operation), len(arrays), 1)
    return tidy(each(*(x if x.dtype == object else x.astype(float) for x in arrays)))


def tidy(array: np.ndarray) -> np.ndarray:
    """Give an array the dtype `float` if it turns out to hold no term."""
    return array if array.dtype != object or terms_in(array) else array.astype(float)


def terms_in(array: np.ndarray) -> list[Term]:
    return [x for x in array.flat if isinstance(x, Term)] if array.dtype == object else []


def values_at(array: np.ndarray) -> np.ndarray:
    """Replace each term by its value at the model's own parameters. Comparisons give a mask."""
    if not (terms := terms_in(array)):
        return array
    numbers = np.frompyfunc(at, 1, 1)(array).astype(float)
    mask = all(term.operation in COMPARISONS for term in terms) and np.isin(numbers, (0, 1)).all()
    return numbers.astype(bool) if mask else numbers


def reachable(roots: Iterable[Any], after: int = -1) -> list[Term]:
    """List the terms among `roots` and those that they are made of, each after its operands.

    It does not look inside a term that is older than the mark `after`.
    """
    seen: set[Term] = set()
    stack = list(roots)
    while stack:
        if isinstance(term := stack.pop(), Term) and term not in seen:
            seen.add(term)
            stack += term.arguments if term.serial > after else ()
    return sorted(seen, key=lambda term: term.serial)


class Choice:
    """Picks one of two numbers by a condition, as an `if` on a parameter does.

    Compiled code computes both, and a NaN in the one that is not picked would spoil every
    derivative. So all that a branch takes from before it, which is older than the mark `start`,
    passes through a gate too.
    """

    def __init__(self, condition: Scalar, start: int) -> None:
        self._conditions, self._start = (condition, opposite(condition)), start
        self._guarded: tuple[dict[Any, Scalar], ...] = {}, {}

    def __call__(self, yes: Scalar, no: Scalar) -> Scalar:
        if yes is no or yes == no:
            return yes
        return apply("add", self._gated(0, yes), self._gated(1, no))

    def _gated(self, side: int, value: Scalar) -> Scalar:
        condition, new = self._conditions[side], self._guarded[side]
        if isinstance(value, Term) and not value.arguments and math.isnan(value.at):
            # A parameter that has no value is not needed just because one branch leaves it so.
            value = math.nan
        for term in reachable([] if value in new else [value], self._start):
            if term not in new and term.arguments and term.serial > self._start:
                new[term] = apply(term.operation, *(new.get(x, x) for x in term.arguments))
            elif term not in new:
                new[term] = apply("gate", condition, term)
        return apply("gate", condition, new.get(value, value))
