"""MATLAB's operators, on numbers and on formulas."""

import functools
from typing import Any

import numpy as np

from pfjax.matlab.errors import MatlabError, require_size
from pfjax.matlab.terms import MAX_FORMULAS, elementwise, tidy, values_at
from pfjax.matlab.values import numbers, scalar

_ELEMENTWISE = {
    **{"+": "add", "-": "sub", ".*": "mul", "./": "div", ".^": "pow"},
    **{"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "~=": "ne"},
}
_ZERO = scalar(0)
# The most multiplications in one product or one linear system of plain numbers.
_MOST_PRODUCTS = 10**9


def operate(symbol: str, left: Any, right: Any) -> np.ndarray:
    """Apply a binary operator, such as "+" or ".*"."""
    a, b = numbers(left), numbers(right)
    match symbol:
        case "&" | "|":
            truths = (elementwise("ne", x, _ZERO) for x in (a, b))
            return elementwise("gt", elementwise("min" if symbol == "&" else "max", *truths), _ZERO)
        case "*" if 1 not in (a.size, b.size):
            return _product(a, b)
        case "/" if b.size != 1:
            return solve(b.T, a.T).T
        case "\\" if a.size != 1:
            return solve(a, b)
        case "\\" | ".\\":
            return operate("./", b, a)
        case "^" if a.size != 1 or b.size != 1:
            if b.dtype == object or b.size != 1 or b.item() not in range(-1, 101):
                raise MatlabError("a matrix power is supported only for whole exponents up to 100")
            if b.item() == -1:
                return inverse(a)
            require_size(*a.shape, len(a), b.item(), limit=_limit(a))
            return functools.reduce(_product, [a] * int(b.item()), np.eye(len(a)))
    try:
        return elementwise(_ELEMENTWISE.get(symbol) or _ELEMENTWISE[f".{symbol}"], a, b)
    except ValueError:
        raise MatlabError(f"the sizes {a.shape} and {b.shape} do not fit `{symbol}`") from None


def signed(symbol: str, value: Any) -> np.ndarray:
    """Apply "-", "+" or "~"."""
    if symbol == "~":
        return operate("==", value, _ZERO)
    return elementwise("neg", numbers(value)) if symbol == "-" else operate("+", value, _ZERO)


def span(first: np.ndarray, step: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Compute `first:step:last`."""
    if not (first.size and step.size and last.size and step.flat[0]):
        return np.zeros((1, 0))
    start, stride, stop = (float(x.flat[0]) for x in (first, step, last))
    count = max(np.floor((stop - start) / stride + 1e-10) + 1, 0)
    require_size(count)
    return start + stride * np.arange(count)[None]


def _limit(*arrays: np.ndarray) -> int:
    return MAX_FORMULAS if any(array.dtype == object for array in arrays) else _MOST_PRODUCTS


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.shape[1] != len(b):
        raise MatlabError(f"the sizes {a.shape} and {b.shape} do not fit `*`")
    require_size(len(a), b.shape[1])
    require_size(len(a), *b.shape, limit=_limit(a, b))
    if object not in (a.dtype, b.dtype):
        return a.astype(float) @ b.astype(float)
    parts = (elementwise("mul", a[:, [k]], b[[k]]) for k in range(len(b)))
    return functools.reduce(functools.partial(elementwise, "add"), parts)


def inverse(a: np.ndarray) -> np.ndarray:
    require_size(len(a), len(a))
    return solve(a, np.eye(len(a)))


def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    r"""Compute `a\b`. For formulas, the pivots are those that suit the model's own parameters."""
    if len(a) != len(b) or len(a) < a.shape[1]:
        raise MatlabError(f"the sizes {a.shape} and {b.shape} do not make a linear system")
    require_size(*a.shape, a.shape[1] + b.shape[1], limit=_limit(a, b))
    if len(a) > a.shape[1]:
        return solve(_product(a.T, a), _product(a.T, b))
    if object not in (a.dtype, b.dtype):
        return np.linalg.solve(a.astype(float), b.astype(float))
    work = np.hstack([a, b]).astype(object)
    for k in range(len(a)):
        pivot = k + int(np.argmax(np.abs(values_at(work[k:, k]).astype(float))))
        work[[k, pivot]] = work[[pivot, k]]
        row = elementwise("div", work[[k], k + 1 :], work[[k], k : k + 1])
        work[:, k + 1 :] = elementwise(
            "sub", work[:, k + 1 :], elementwise("mul", work[:, [k]], row)
        )
        work[k, k + 1 :] = row[0]
    return tidy(work[:, len(a) :])
