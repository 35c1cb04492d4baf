"""The arithmetic that a MATLAB data file may use, on arrays of two axes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pfjax.data.limits import MAX_CELLS

OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    "|": np.logical_or,
    "&": np.logical_and,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    ".*": np.multiply,
    "/": np.divide,
    "./": np.divide,
    "^": np.power,
    ".^": np.power,
}


def require_size(*shape: float) -> None:
    if not math.prod(shape) <= MAX_CELLS:
        raise ValueError(f"an array passes the limit of {MAX_CELLS:,} cells")


def operate(operator: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    scalars = {
        "*": 1 in (left.size, right.size),
        "/": right.size == 1,
        "^": left.size == right.size == 1,
    }
    if not scalars.get(operator, True):
        raise ValueError(f"matrix algebra is not supported; .{operator} works by element")
    require_size(*np.broadcast_shapes(left.shape, right.shape))
    return OPERATORS[operator](left.astype(float), right.astype(float))


def span(first: np.ndarray, step: np.ndarray, last: np.ndarray) -> np.ndarray:
    """`first:step:last`."""
    count = max(np.floor((last - first) / step + 1e-10).item() + 1, 0)
    require_size(count)
    return first + step * np.arange(count)[None]


def join(rows: list[list[np.ndarray]]) -> np.ndarray:
    """`[a b; c d]`."""
    require_size(sum(part.size for row in rows for part in row))
    filled = [parts for row in rows if (parts := [part for part in row if part.size])]
    return np.vstack([np.hstack(row) for row in filled]) if filled else np.empty((0, 0))


def select(array: np.ndarray, indices: list[np.ndarray | None]) -> np.ndarray:
    """`array(i)` or `array(i, j)`, where None stands for a bare colon."""
    if len(indices) == 1:
        values = array.ravel("F")[_positions(indices[0], array.size)]
        return values[None] if len(array) == 1 and indices[0] is not None else values[:, None]
    if len(indices) != 2:
        raise ValueError("an array takes one index or two")
    rows, columns = map(_positions, indices, array.shape)
    require_size(len(rows), len(columns))
    return array[np.ix_(rows, columns)]


def assigned(array: np.ndarray, indices: list[np.ndarray | None], value: np.ndarray) -> np.ndarray:
    """`array` after `array(indices) = value`."""
    places = select(np.arange(array.size).reshape(array.shape), indices)
    changed = array.astype(float, order="C")
    if value.size not in (1, places.size):
        raise ValueError(f"{value.size} values cannot fill {places.size} places")
    changed.flat[places.ravel()] = value.ravel()
    return changed


def _positions(index: np.ndarray | None, size: int) -> np.ndarray:
    if index is None:
        return np.arange(size)
    values = np.flatnonzero(index.ravel("F")) + 1 if index.dtype == bool else index.ravel("F")
    if not ((values >= 1) & (values <= size) & (values % 1 == 0)).all():
        raise ValueError(f"an index is not a whole number from 1 to {size}")
    return values.astype(int) - 1


def _axis(array: np.ndarray) -> int:
    return 1 if len(array) == 1 else 0


def _mean(array: np.ndarray) -> np.ndarray:
    return array.mean(_axis(array), keepdims=True)


def _detrend(array: np.ndarray) -> np.ndarray:
    time = np.expand_dims(np.linspace(-1, 1, array.shape[_axis(array)]), 1 - _axis(array))
    return array - _mean(array) - time * _mean(time * array) / _mean(time**2)


def _filled(value: float) -> Callable[..., np.ndarray]:
    def fill(*sizes: np.ndarray) -> np.ndarray:
        return _repeated(np.full((1, 1), value), *sizes)

    return fill


def _shape(sizes: tuple[np.ndarray, ...]) -> list[int]:
    """Sizes given one by one or in a vector. One alone is a square's, and [] is left open."""
    shape = [int(size) for part in sizes for size in (part.flat if part.size else [-1])] or [1]
    if len(shape) > 2:
        raise ValueError("an array may have two axes at most")
    return shape * 2 if len(shape) == 1 else shape


def _repeated(array: np.ndarray, *sizes: np.ndarray) -> np.ndarray:
    require_size(array.size, *_shape(sizes))
    return np.tile(array, _shape(sizes))


def _size(array: np.ndarray, axis: np.ndarray | None = None) -> np.ndarray:
    return select(np.array([array.shape], dtype=float), [axis]).reshape(1, -1)


# Lambdas, since a ufunc would take a second argument for its output.
FUNCTIONS: dict[str, Any] = {
    "log": lambda array: np.log(array),
    "exp": lambda array: np.exp(array),
    "sqrt": lambda array: np.sqrt(array),
    "abs": lambda array: np.abs(array),
    "isnan": lambda array: np.isnan(array),
    "mean": _mean,
    "std": lambda array: array.std(_axis(array), ddof=1, keepdims=True),
    "demean": lambda array: array - _mean(array),
    "detrend": _detrend,
    "diff": lambda array: np.diff(array, axis=_axis(array)),
    "cumsum": lambda array: np.cumsum(array, axis=_axis(array)),
    "flipud": lambda array: array[::-1],
    "length": lambda array: np.full((1, 1), float(max(array.shape))),
    "size": _size,
    "reshape": lambda array, *sizes: array.reshape(_shape(sizes), order="F"),
    "repmat": _repeated,
    "horzcat": lambda *parts: join([list(parts)]),
    "vertcat": lambda *parts: join([[part] for part in parts]),
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "NaN": _filled(np.nan),
    "nan": _filled(np.nan),
    "NA": _filled(np.nan),
    "Inf": _filled(np.inf),
    "inf": _filled(np.inf),
}
