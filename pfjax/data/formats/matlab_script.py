"""Dynare's .m data files: assignments of arrays, which are parsed here and never run."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from pfjax.data.formats import script_arrays
from pfjax.data.formats.mat import Variables, is_mat_file, mat_variables
from pfjax.data.formats.text import decode
from pfjax.data.limits import MAX_CELLS, read_bytes
from pfjax.errors import DataError
from pfjax.files.matlab_tokens import Token, table_values, tokens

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
            value = self.array(
                script_arrays.assigned(self.variables[name], indices, self.array(value))
            )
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
            text = io.StringIO(decode(content, None).replace(",", " "))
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
                value = script_arrays.operate(operator, value, right)
            elif self.accept(":"):
                value = script_arrays.span(value, right, self.expression(5, bracketed=bracketed))
            else:
                value = script_arrays.span(value, np.ones((1, 1)), right)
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
            return script_arrays.select(value, self.indices(value)) if called else value
        if name == "load" and called:
            argument = [self.take(kind).text for kind in ("(", "text", ")")][1]
            return self.array(self.load(argument).get(Path(argument[1:-1]).stem))
        if name not in script_arrays.FUNCTIONS:
            raise ValueError(f"{name!r} is neither a variable nor a supported function")
        arguments = []
        while called and self.take("(", ",", ")").kind != ")":
            arguments.append(self.expression().astype(float))
        try:
            return script_arrays.FUNCTIONS[name](*arguments)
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
        return script_arrays.join(rows)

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
