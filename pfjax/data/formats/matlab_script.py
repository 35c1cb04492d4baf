"""Dynare's .m data files: assignments of arrays, which are parsed here and never run.

The arithmetic that a MATLAB data file may use, on arrays of two axes.
"""

import io
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pfjax.data.formats.mat import Variables, is_mat_file, mat_variables
from pfjax.data.formats.text import clean_text
from pfjax.data.limits import MAX_CELLS, read_bytes
from pfjax.errors import DataError
from pfjax.files.matlab_tokens import Token, table_values, tokens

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


# Commands that change no variable.
_HARMLESS = re.compile(
    "clc|close|disp|display|figure|format|fprintf|grid|hold|legend|plot|save|subplot|title|warning"
    "|xlabel|ylabel"
)
# How tightly each operator binds. A sign binds at 7, and a power above it.
_LEVELS = {
    "|": 1,
    "&": 2,
    ":": 4,
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    ".*": 6,
    "./": 6,
    "^": 8,
    ".^": 8,
}
_LEVELS |= dict.fromkeys(("<", "<=", ">", ">=", "==", "~="), 3)
_ENDS = (";", ",", "\n", "end of file")
_MAX_DEPTH = 50
_MAX_WORK = 10 * MAX_CELLS


def script_variables(text: str, folder: Path) -> Variables:
    """The variables that a script assigns. It may `load` files from its own `folder`."""
    script = _Script(list(tokens(text)), folder)
    try:
        with np.errstate(all="ignore"):
            while script.token.kind != "end of file":
                script.statement()
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError(
            f"line {script.line}: {str(error).rstrip('. ')}. A .m file is parsed, never run, and "
            "may hold only arrays and plain arithmetic. Or run it yourself, and `save` a .mat file."
        ) from None
    return script.variables


class _Script:
    """A parser that computes each value as it reads it. A flaw raises `ValueError`."""

    def __init__(self, words: list[Token], folder: Path) -> None:
        self.words, self.folder = words, folder
        self.position, self.line, self.depth, self.work = 0, 1, 0, 0
        self.variables: Variables = {}
        # What `end` means in each index that is being read.
        self.ends: list[int] = []

    @property
    def token(self) -> Token:
        return self.words[self.position]

    def take(self, *kinds: str) -> Token:
        token = self.token
        if token.kind == "end of file" or (kinds and token.kind not in kinds):
            self.line = token.line
            raise ValueError(f"{token.text[:20]!r} was not expected")
        self.position += 1
        return token

    def accept(self, *kinds: str) -> bool:
        return self.token.kind in kinds and bool(self.take())

    def statement(self) -> None:
        if self.accept(";", ",", "\n"):
            return
        self.line = self.token.line
        name = self.take("name").text
        # Dynare keeps labels in variables such as NAMES__ and TEX__.
        label = name.endswith("__") and name != "INIT__"
        if label or (_HARMLESS.fullmatch(name) and self.token.kind != "="):
            self.rest()
        elif name == "clear":
            for cleared in re.findall(r"\b(?!all\b)\w+", self.rest()) or list(self.variables):
                self.variables.pop(cleared, None)
        elif name == "load":
            self.variables |= self.load(self.rest())
        else:
            self.assignment(name)

    def assignment(self, name: str) -> None:
        known = name in self.variables and self.token.kind == "("
        indices = self.indices(self.array(self.variables[name])) if known else None
        if not self.accept("="):
            raise ValueError(f"the statement that starts with {name!r} is not supported")
        value = self.take().text[1:-1] if self.token.kind == "text" else self.expression()
        if indices is not None:
            value = self.array(assigned(self.variables[name], indices, self.array(value)))
        self.variables[name] = value
        if self.token.kind != "end of file":
            self.take(*_ENDS)

    def rest(self) -> str:
        """Skip to the end of the statement, and return what was skipped."""
        depth, text = 0, ""
        while depth > 0 or self.token.kind not in _ENDS:
            token = self.take()
            depth += (token.kind in ("(", "[", "{")) - (token.kind in (")", "]", "}"))
            text += " " * token.after_space + token.text
        return text

    def load(self, argument: str) -> Variables:
        name = argument.strip("()'\" ")
        if not re.fullmatch(r"\w[\w.-]*", name):
            raise ValueError("`load` may name only one file, in the script's own folder")
        file = self.folder / (name if "." in name else f"{name}.mat")
        try:
            content = read_bytes(file)
            self.spend(10 * len(content) + _MAX_WORK // 100)
            if is_mat_file(content, file):
                loaded = mat_variables(content)
                self.spend(sum(np.size(value) for value in loaded.values()))
                return loaded
            text = io.StringIO(clean_text(content, None).replace(",", " "))
            return {file.stem: np.loadtxt(text, comments=("%", "#"), ndmin=2)}
        except DataError as error:
            raise ValueError(f"{name} {error}") from None

    def expression(self, level: int = 1, *, bracketed: bool = False) -> np.ndarray:
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise ValueError(f"an expression is nested more than {_MAX_DEPTH} deep")
        if self.token.kind in ("-", "+", "~"):
            sign, value = self.take().kind, self.expression(max(level, 7), bracketed=bracketed)
            value = value == 0 if sign == "~" else float(f"{sign}1") * value
        else:
            value = self.operand(bracketed)
        while _LEVELS.get(self.token.kind, 0) >= level and not (
            bracketed and self.starts_element()
        ):
            operator = self.take().kind
            right = self.expression(_LEVELS[operator] + 1, bracketed=bracketed)
            if operator != ":":
                value = operate(operator, value, right)
            elif self.accept(":"):
                value = span(value, right, self.expression(5, bracketed=bracketed))
            else:
                value = span(value, np.ones((1, 1)), right)
            self.spend(value.size)
        self.depth -= 1
        return self.array(value)

    def starts_element(self) -> bool:
        token = self.token
        return token.kind in ("+", "-") and token.after_space and not token.before_space

    def operand(self, bracketed: bool) -> np.ndarray:
        token = self.take("number", "table", "name", "(", "[")
        if token.kind == "name":
            called = self.token.kind == "(" and not (bracketed and self.token.after_space)
            value = self.named(token.text, called)
        elif token.kind == "(":
            value = self.expression()
            self.take(")")
        elif token.kind == "[":
            value = self.matrix()
        else:
            value = table_values(token.text if token.kind == "table" else f"[{token.text}]")
        while self.accept("'", ".'"):
            value = value.T
        return value

    def named(self, name: str, called: bool) -> np.ndarray:
        if name == "end" and self.ends:
            return np.full((1, 1), float(self.ends[-1]))
        if name in self.variables:
            value = self.array(self.variables[name])
            return select(value, self.indices(value)) if called else value
        if name == "load" and called:
            argument = [self.take(kind).text for kind in ("(", "text", ")")][1]
            return self.array(self.load(argument).get(Path(argument[1:-1]).stem))
        if name not in FUNCTIONS:
            raise ValueError(f"{name!r} is neither a variable nor a supported function")
        arguments = []
        while called and self.take("(", ",", ")").kind != ")":
            arguments.append(self.expression().astype(float))
        try:
            return FUNCTIONS[name](*arguments)
        except TypeError:
            raise ValueError(f"{name} with {len(arguments)} arguments is not supported") from None

    def indices(self, array: np.ndarray) -> list[np.ndarray | None]:
        found: list[np.ndarray | None] = []
        several = self.has_comma()
        while self.take("(", ",", ")").kind != ")":
            self.ends.append(array.shape[min(len(found), 1)] if several else array.size)
            found.append(None if self.accept(":") else self.expression())
            self.ends.pop()
        return found

    def has_comma(self) -> bool:
        """Whether the parentheses that open here hold more than one index."""
        depth = 0
        for position in range(self.position, len(self.words)):
            kind = self.words[position].kind
            depth += (kind in ("(", "[")) - (kind in (")", "]"))
            if depth == 0 or (depth == 1 and kind == ","):
                return depth == 1
        return False

    def matrix(self) -> np.ndarray:
        rows: list[list[np.ndarray]] = [[]]
        while not self.accept("]"):
            if self.accept(";", "\n"):
                rows.append([])
            elif not self.accept(","):
                rows[-1].append(self.expression(bracketed=True))
        return join(rows)

    def array(self, value: Any) -> np.ndarray:
        if not isinstance(value, np.ndarray):
            raise ValueError("a value that is not an array of numbers is used as one")
        self.spend(value.size)
        return value

    def spend(self, cells: int) -> None:
        """Count the cells computed, so that a short script cannot take long or fill the memory."""
        self.work += cells
        if self.work > _MAX_WORK:
            raise ValueError(f"the script computes over the limit of {_MAX_WORK:,} cells")
