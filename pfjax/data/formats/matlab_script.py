"""Reads Dynare's .m data files, which assign arrays. They are parsed here, and never run.

`_Script` parses the statements. The functions below it give MATLAB's meaning to the operators,
indices and built-in functions that such files use. Every array has two axes, as in MATLAB.
"""

import functools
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
from pfjax.matlab.tokens import Token, table_values, tokens

# Each binary operator's precedence and function. A range binds at 4, and a sign at 7.
_OPERATORS: dict[str, tuple[int, Callable[..., np.ndarray]]] = {
    "|": (1, np.logical_or),
    "&": (2, np.logical_and),
    "<": (3, np.less),
    "<=": (3, np.less_equal),
    ">": (3, np.greater),
    ">=": (3, np.greater_equal),
    "==": (3, np.equal),
    "~=": (3, np.not_equal),
    "+": (5, np.add),
    "-": (5, np.subtract),
    "*": (6, np.multiply),
    ".*": (6, np.multiply),
    "/": (6, np.divide),
    "./": (6, np.divide),
    "^": (8, np.power),
    ".^": (8, np.power),
}
_PRECEDENCE = {":": 4} | {symbol: level for symbol, (level, _) in _OPERATORS.items()}
# Commands that change no variable.
_HARMLESS = re.compile(
    "clc|close|disp|display|figure|format|fprintf|grid|hold|legend|plot|save|subplot|title|warning"
    "|xlabel|ylabel"
)
_ENDS = (";", ",", "\n", "end of file")
_MAX_DEPTH = 50
_MAX_WORK = 10 * MAX_CELLS


def script_variables(text: str, folder: Path) -> Variables:
    """Compute the variables that a script assigns. It may `load` files from its own `folder`.

    Example:
        >>> script_variables("x = [1 2; 3 4]; y = 10*x(:, end)';", Path())["y"]
        array([[20., 40.]])
    """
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
    """A recursive-descent parser that computes each value as it goes. Faults raise `ValueError`."""

    def __init__(self, tokens: list[Token], folder: Path) -> None:
        self.tokens, self.folder = tokens, folder
        self.position, self.line, self.depth, self.work = 0, 1, 0, 0
        self.variables: Variables = {}
        # What `end` means in each index that is being read.
        self.ends: list[int] = []

    @property
    def token(self) -> Token:
        return self.tokens[self.position]

    def take(self, *kinds: str) -> Token:
        """Consume the next token, which must be of one of `kinds` if any are given."""
        token = self.token
        if token.kind == "end of file" or (kinds and token.kind not in kinds):
            self.line = token.line
            raise ValueError(f"{token.text[:20]!r} was not expected")
        self.position += 1
        return token

    def accept(self, *kinds: str) -> bool:
        """Consume the next token if it is of one of `kinds`, and tell whether it was."""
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
            value = self.array(_assigned(self.variables[name], indices, self.array(value)))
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
        """Read the variables of a .mat file, or a text file as one matrix named after it."""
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
        """Evaluate an expression as far as its operators have a precedence of at least `level`."""
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise ValueError(f"an expression is nested more than {_MAX_DEPTH} deep")
        if self.token.kind in ("-", "+", "~"):
            sign, value = self.take().kind, self.expression(max(level, 7), bracketed=bracketed)
            value = value == 0 if sign == "~" else float(f"{sign}1") * value
        else:
            value = self.operand(bracketed)
        while self.precedence(bracketed) >= level:
            operator = self.take().kind
            right = self.expression(_PRECEDENCE[operator] + 1, bracketed=bracketed)
            if operator != ":":
                value = _operate(operator, value, right)
            elif self.accept(":"):
                value = _span(value, right, self.expression(5, bracketed=bracketed))
            else:
                value = _span(value, np.ones((1, 1)), right)
            self.spend(value.size)
        self.depth -= 1
        return self.array(value)

    def precedence(self, bracketed: bool) -> int:
        """Return the next operator's precedence, or 0. In [1 -2], the sign starts an element."""
        token = self.token
        sign = token.kind in ("+", "-") and token.after_space and not token.before_space
        return 0 if bracketed and sign else _PRECEDENCE.get(token.kind, 0)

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
        """Evaluate a variable or a function, with its parentheses if it is `called`."""
        if name == "end" and self.ends:
            return np.full((1, 1), float(self.ends[-1]))
        if name in self.variables:
            value = self.array(self.variables[name])
            return _select(value, self.indices(value)) if called else value
        if name == "load" and called:
            argument = [self.take(kind).text for kind in ("(", "text", ")")][1]
            return self.array(self.load(argument).get(Path(argument[1:-1]).stem))
        if name not in _FUNCTIONS:
            raise ValueError(f"{name!r} is neither a variable nor a supported function")
        arguments = []
        while called and self.take("(", ",", ")").kind != ")":
            arguments.append(self.expression().astype(float))
        try:
            return _FUNCTIONS[name](*arguments)
        except TypeError:
            raise ValueError(f"{name} with {len(arguments)} arguments is not supported") from None

    def indices(self, array: np.ndarray) -> list[np.ndarray | None]:
        """Read the indices in parentheses after `array`, with None for a bare colon."""
        found: list[np.ndarray | None] = []
        several = self.has_comma()
        while self.take("(", ",", ")").kind != ")":
            self.ends.append(array.shape[min(len(found), 1)] if several else array.size)
            found.append(None if self.accept(":") else self.expression())
            self.ends.pop()
        return found

    def has_comma(self) -> bool:
        """Tell whether the parentheses that open here hold more than one index."""
        depth = 0
        for position in range(self.position, len(self.tokens)):
            kind = self.tokens[position].kind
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
        return _join(rows)

    def array(self, value: Any) -> np.ndarray:
        """Check that a value is an array, and count its cells as work."""
        if not isinstance(value, np.ndarray):
            raise ValueError("a value that is not an array of numbers is used as one")
        self.spend(value.size)
        return value

    def spend(self, cells: int) -> None:
        """Count the cells computed, so that a short script cannot take long or fill the memory."""
        self.work += cells
        if self.work > _MAX_WORK:
            raise ValueError(f"the script computes over the limit of {_MAX_WORK:,} cells")


def _require_size(*shape: float) -> None:
    if not math.prod(shape) <= MAX_CELLS:
        raise ValueError(f"an array passes the limit of {MAX_CELLS:,} cells")


def _operate(operator: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    scalar = left.size == 1, right.size == 1
    if not {"*": any(scalar), "/": scalar[1], "^": all(scalar)}.get(operator, True):
        raise ValueError(f"matrix algebra is not supported; .{operator} works by element")
    _require_size(*np.broadcast_shapes(left.shape, right.shape))
    return _OPERATORS[operator][1](left.astype(float), right.astype(float))


def _span(first: np.ndarray, step: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Compute `first:step:last`."""
    count = max(np.floor((last - first) / step + 1e-10).item() + 1, 0)
    _require_size(count)
    return first + step * np.arange(count)[None]


def _join(rows: list[list[np.ndarray]]) -> np.ndarray:
    """Compute `[a b; c d]`."""
    _require_size(sum(part.size for row in rows for part in row))
    filled = [parts for row in rows if (parts := [part for part in row if part.size])]
    return np.vstack([np.hstack(row) for row in filled]) if filled else np.empty((0, 0))


def _select(array: np.ndarray, indices: list[np.ndarray | None]) -> np.ndarray:
    """Compute `array(i)` or `array(i, j)`, where None stands for a bare colon."""
    if len(indices) == 1:
        values = array.ravel("F")[_positions(indices[0], array.size)]
        return values[None] if len(array) == 1 and indices[0] is not None else values[:, None]
    if len(indices) != 2:
        raise ValueError("an array takes one index or two")
    rows, columns = map(_positions, indices, array.shape)
    _require_size(len(rows), len(columns))
    return array[np.ix_(rows, columns)]


def _assigned(array: np.ndarray, indices: list[np.ndarray | None], value: np.ndarray) -> np.ndarray:
    """Return a copy of `array` after `array(indices) = value`."""
    places = _select(np.arange(array.size).reshape(array.shape), indices)
    changed = array.astype(float, order="C")
    if value.size not in (1, places.size):
        raise ValueError(f"{value.size} values cannot fill {places.size} places")
    changed.flat[places.ravel()] = value.ravel()
    return changed


def _positions(index: np.ndarray | None, size: int) -> np.ndarray:
    """Convert a mask, or indices from 1, to indices from 0."""
    if index is None:
        return np.arange(size)
    values = np.flatnonzero(index.ravel("F")) + 1 if index.dtype == bool else index.ravel("F")
    if not ((values >= 1) & (values <= size) & (values % 1 == 0)).all():
        raise ValueError(f"an index is not a whole number from 1 to {size}")
    return values.astype(int) - 1


def _axis(array: np.ndarray) -> int:
    """Return the axis that MATLAB reduces: along a row vector, or else down the columns."""
    return 1 if len(array) == 1 else 0


def _mean(array: np.ndarray) -> np.ndarray:
    return array.mean(_axis(array), keepdims=True)


def _detrend(array: np.ndarray) -> np.ndarray:
    time = np.expand_dims(np.linspace(-1, 1, array.shape[_axis(array)]), 1 - _axis(array))
    return array - _mean(array) - time * _mean(time * array) / _mean(time**2)


def _shape(sizes: tuple[np.ndarray, ...]) -> list[int]:
    """Read sizes given singly or as a vector. One size means a square, and [] becomes -1."""
    shape = [int(size) for part in sizes for size in (part.flat if part.size else [-1])] or [1]
    if len(shape) > 2:
        raise ValueError("an array may have two axes at most")
    return shape * 2 if len(shape) == 1 else shape


def _repeated(array: np.ndarray, *sizes: np.ndarray) -> np.ndarray:
    _require_size(array.size, *_shape(sizes))
    return np.tile(array, _shape(sizes))


def _size(array: np.ndarray, axis: np.ndarray | None = None) -> np.ndarray:
    return _select(np.array([array.shape], dtype=float), [axis]).reshape(1, -1)


_FILLS = {"zeros": 0.0, "ones": 1.0, "Inf": np.inf, "inf": np.inf}
_FILLS |= dict.fromkeys(("NaN", "nan", "NA"), np.nan)
# The ufuncs are wrapped, since each would take a second argument for its output.
_FUNCTIONS: dict[str, Any] = {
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
    "horzcat": lambda *parts: _join([list(parts)]),
    "vertcat": lambda *parts: _join([[part] for part in parts]),
    **{name: functools.partial(_repeated, np.full((1, 1), x)) for name, x in _FILLS.items()},
}
