"""MATLAB's values, and how they are indexed and joined. None is ever changed in place.

Numbers are an array with two axes, a row of text is a `str`, and a structure is a `dict`. Rows of
text, one above another, are kept as a column of cells. In return, cells that hold text are accepted
wherever text is, which suits code for both the old and the new form of `M_.param_names`.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pfjax.matlab.errors import MAX_TEXT, MatlabError, require_size
from pfjax.matlab.parser import Code, Node
from pfjax.matlab.terms import MAX_FORMULAS, Term, tidy

EMPTY = np.zeros((0, 0))
# None stands for a bare colon.
Index = np.ndarray | None


class Cell(np.ndarray):
    """A cell array."""


@dataclasses.dataclass(frozen=True)
class Unknown:
    """A value that could not be worked out. To use it is an error, for the `reason` given."""

    reason: str
    file: str = ""
    line: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class Handle:
    """A function by its `name`, or an anonymous one, with the file in which it was made."""

    code: Code
    name: str = ""
    inputs: Sequence[str] = ()
    body: Node | None = None
    captured: Mapping[str, Any] = dataclasses.field(default_factory=dict)


def scalar(x: Any) -> np.ndarray:
    kind = object if isinstance(x, Term) else bool if isinstance(x, bool | np.bool_) else float
    return np.full((1, 1), x, kind)


def column(entries: Iterable[Any]) -> np.ndarray:
    return tidy(np.array(list(entries), object).reshape(-1, 1))


def cells(entries: Iterable[Any], shape: tuple[int, ...] = (-1, 1)) -> Cell:
    """Make a cell array from its entries, column by column."""
    return np.fromiter(entries, object).reshape(shape, order="F").view(Cell)


def is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not isinstance(value, Cell)


def usable(value: Any) -> Any:
    if isinstance(value, Unknown):
        raise MatlabError(value.reason, value.file, value.line)
    return value


def numbers(value: Any) -> np.ndarray:
    """Check that a value is an array of numbers. Text counts as its character codes."""
    if isinstance(usable(value), str):
        return np.array([list(map(ord, value))], float) if value else EMPTY
    if not is_numeric(value):
        raise MatlabError("a value that is not an array of numbers is used as one")
    return value


def text(value: Any) -> str:
    """Check that a value is text."""
    if isinstance(usable(value), Cell) and len(value) == 1:
        return "".join(map(text, value.flat))
    if not (isinstance(value, str) or (is_numeric(value) and not value.size)):
        raise MatlabError("a value that is not text is used as text")
    return value if isinstance(value, str) else ""


def texts(value: Any) -> list[str]:
    return list(map(text, value.ravel("F"))) if isinstance(value, Cell) else [text(value)]


def shape_of(value: Any) -> tuple[int, ...]:
    if isinstance(usable(value), str):
        return int(bool(value)), len(value)
    return value.shape if isinstance(value, np.ndarray) else (1, 1)


def joined(rows: Sequence[Sequence[Any]]) -> Any:
    """Compute `[a b; c d]`."""
    parts = [part for row in rows for part in row]
    if len(parts) == 1:
        return usable(parts[0])
    size = sum(height * width for height, width in map(shape_of, parts))
    filled = [kept for row in rows if (kept := [x for x in row if 0 not in shape_of(x)])]
    if any(isinstance(part, Cell) for part in parts):
        require_size(size, limit=MAX_FORMULAS)
        boxed = [[x if isinstance(x, Cell) else cells([x]) for x in row] for row in filled]
        return _stacked(boxed).astype(object).view(Cell)
    if any(isinstance(part, str) for part in parts):
        require_size(size, limit=MAX_TEXT)
        lines = [_as_text(_stacked([list(map(numbers, row))])) for row in filled]
        return cells(lines) if lines[1:] else "".join(lines)
    arrays = [list(map(numbers, row)) for row in filled]
    symbolic = any(array.dtype == object for row in arrays for array in row)
    require_size(size, **({"limit": MAX_FORMULAS} if symbolic else {}))
    return _stacked(arrays)


def _stacked(rows: list[list[Any]]) -> np.ndarray:
    try:
        return np.vstack([np.hstack(row) for row in rows]) if rows else EMPTY
    except ValueError:
        raise MatlabError("the parts of a matrix do not fit together") from None


def _as_text(codes: np.ndarray) -> str:
    if codes.dtype == object:
        raise MatlabError("a number that depends on the parameters is used as a character")
    return "".join(map(chr, codes.astype(int).flat))


def selected(value: Any, indices: Sequence[Index]) -> Any:
    """Compute `value(i)` or `value(i, j)`."""
    if isinstance(value, str):
        return _as_text(selected(numbers(value), indices))
    if not isinstance(value, np.ndarray):
        return selected(cells([value]), indices).item()
    if not indices:
        return value
    if len(indices) == 1:
        places = _places(indices[0], value.size, value.size)
        part = value.T.flat[places].reshape(_shape_of_part(value, indices[0]), order="F")
    elif len(indices) == 2:
        rows, columns = map(_places, indices, value.shape, value.shape)
        require_size(len(rows), len(columns))
        part = value[np.ix_(rows, columns)]
    else:
        raise MatlabError("an array takes one index or two")
    return part.view(Cell) if isinstance(value, Cell) else tidy(part)


def _shape_of_part(value: np.ndarray, index: Index) -> tuple[int, ...]:
    if index is None:
        return -1, 1
    if 1 in value.shape and value.size != 1 and (1 in index.shape or index.dtype == bool):
        return (1, -1) if len(value) == 1 else (-1, 1)
    if index.dtype == bool:
        return (1, -1) if len(index) == 1 else (-1, 1)
    return index.shape


def _places(index: Index, size: int, most: float) -> np.ndarray:
    """Convert a mask, or indices from 1 to `most`, to indices from 0."""
    if index is None:
        return np.arange(size)
    values = np.flatnonzero(index.ravel("F")) + 1 if index.dtype == bool else index.ravel("F")
    if not ((values >= 1) & (values <= most) & (values % 1 == 0)).all():
        bound = f"from 1 to {most}" if most < np.inf else "above 0"
        raise MatlabError(f"an index is not a whole number {bound}")
    require_size(values.max(initial=0))
    return values.astype(int) - 1


def assigned(value: Any, indices: Sequence[Index], new: Any) -> Any:
    """Return a copy of `value` after `value(indices) = new`. It grows as far as the indices ask."""
    if isinstance(new, str) and not isinstance(value, Cell) and (0 in shape_of(value) or value):
        return _as_text(assigned(numbers(value), indices, numbers(new)))
    boxed = isinstance(value, Cell) or isinstance(new, Cell)
    if boxed and not (isinstance(value, Cell) or 0 in shape_of(value)):
        raise MatlabError("a cell is assigned into an array of numbers")
    old = value if isinstance(value, Cell) else numbers(value)
    new = new if isinstance(new, Cell) else cells([new]) if boxed else numbers(new)
    if len(indices) == 1:
        places = _places(indices[0], old.size, np.inf)
        size, shape = max(places.max(initial=-1) + 1, old.size), old.shape
        if size > old.size and min(shape) > 1:
            raise MatlabError(f"an index is not a whole number from 1 to {old.size}")
        if size > old.size:
            shape = (size, 1) if shape[0] > 1 or shape == (0, 1) else (1, size)
    elif len(indices) == 2:
        # In an empty array, a colon reaches as far as the new values do.
        reach = old.shape if old.size else new.shape if all(i is None for i in indices) else None
        rows, columns = map(_places, indices, reach or [new.size] * 2, [np.inf] * 2)
        shape = tuple(np.maximum(old.shape, [x.max(initial=-1) + 1 for x in (rows, columns)]))
        require_size(len(rows), len(columns))
        places = (rows[:, None] + shape[0] * columns).ravel("F")
    else:
        raise MatlabError("an array takes one index or two")
    if new.size not in (1, places.size):
        raise MatlabError(f"{new.size} values cannot fill {places.size} places")
    kind = np.result_type(old, new) if old.size else new.dtype
    require_size(*shape, **({"limit": MAX_FORMULAS} if kind.kind == "O" else {}))
    grown = np.zeros(shape, kind, order="F")
    if boxed:
        grown.fill(EMPTY)
    grown[: old.shape[0], : old.shape[1]] = old if old.size else 0
    grown.T.flat[places] = new.ravel("F")
    return grown.view(Cell) if boxed else tidy(grown)


def deleted(value: Any, indices: Sequence[Index]) -> Any:
    """Return a copy of `value` after `value(indices) = []`."""
    shape = shape_of(value)
    sizes = shape if len(indices) == 2 else [shape[0] * shape[1]]
    if len(indices) != len(sizes) or sum(index is not None for index in indices) != 1:
        raise MatlabError("only whole rows or columns can be deleted")
    kept = [
        None if index is None else ~np.isin(np.arange(size), _places(index, size, size))[None]
        for index, size in zip(indices, sizes, strict=True)
    ]
    return selected(value, kept)
