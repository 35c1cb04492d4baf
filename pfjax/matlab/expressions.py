"""Works out MATLAB's expressions and assignments. `evaluator.py` adds statements and calls."""

import abc
import math
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pfjax.matlab import terms, values
from pfjax.matlab.errors import MAX_DEPTH, Budget, LimitError, MatlabError
from pfjax.matlab.library.containers import field, fields
from pfjax.matlab.library.operators import operate, signed, span
from pfjax.matlab.parser import Code, Node
from pfjax.matlab.state import Frame, Rejection, State
from pfjax.matlab.terms import Scalar
from pfjax.matlab.values import EMPTY, Cell, Handle, Index, numbers, scalar, usable

Step = tuple[str, Any]


class Expressions(abc.ABC):
    """The variables, and the value of an expression in them.

    Args:
        variables, shared: The variables and the global ones at the start. They are never changed.

    Attributes:
        state: The present variables. The first of each one's maps has all that was assigned.
        frame: The function that is being read.
        line: The line of the present statement.
        rejections: Where the parameters have no steady state.
        repeating: How many loops and calls are open. Only within them do steps count.
    """

    def __init__(self, variables: Mapping[str, Any], shared: Mapping[str, Any]) -> None:
        self.state = State(ChainMap({}, variables), ChainMap({}, shared), 1.0)  # type: ignore[arg-type]
        self.frame, self.line = Frame(Code("", [], {})), 0
        self.budget = Budget()
        self.rejections: list[Rejection] = []
        self.repeating = self.depth = 0
        # What `end` means in each index that is being read.
        self._ends: list[int] = []

    @abc.abstractmethod
    def call(self, function: Any, arguments: list[Any], count: int) -> list[Any]:
        """Call a handle, or a function by its name, for `count` outputs."""

    @property
    def place(self) -> str:
        return f"{self.frame.code.name}, line {self.line}"

    def variable(self, name: str) -> Any:
        """Return a variable's value, or None if it has none."""
        if name in self.frame.shared:
            value = self.state.globals.get(name)
            return EMPTY if value is None else value
        return self.state.variables.get(name)

    def store(self, name: str, value: Any) -> None:
        (self.state.globals if name in self.frame.shared else self.state.variables)[name] = value

    def known(self, value: Any, what: str) -> Any:
        """Take a value as plain numbers, as an index or the length of a loop must be.

        A formula in parameters that are not estimated counts at their values in the file. Any point
        that changes it is then rejected.
        """
        if not values.is_numeric(value):
            return value
        for term in terms.terms_in(value):
            if term.moves or math.isnan(term.at):
                raise MatlabError(f"{what} depends on a value that is estimated or not known")
            moved = terms.apply("gt", terms.apply("abs", terms.apply("sub", term, term.at)), 1e-9)
            reason = (
                f"{self.place}: {what} was read at the file's own parameters, and these differ. "
                "Give them to load_mod in params= (--assign)"
            )
            self.rejections.append(Rejection(terms.both(self.state.path, moved), reason))
        return terms.values_at(value)

    def truth(self, value: Any) -> Scalar:
        """Say whether a condition holds, which it does if it has entries and none is zero."""
        array = numbers(value)
        if array.dtype != object:
            return float(array.size and array.all())
        holds: Scalar = 1.0
        for entry in array.flat:
            holds = terms.both(holds, terms.apply("ne", entry, 0.0))
        return holds

    def value(self, node: Node) -> Any:
        if not (found := self.outputs(node, 1)):
            raise MatlabError("an expression has no value")
        return usable(found[0])

    def outputs(self, node: Node, count: int) -> list[Any]:
        """Work out an expression. A call, or a cell's contents, may give any number of values."""
        self.depth += 1
        try:
            if self.depth > MAX_DEPTH:
                raise LimitError(f"its calls and brackets are nested more than {MAX_DEPTH} deep")
            found = self._named(node, count) if node.kind == "name" else [self._computed(node)]
        finally:
            self.depth -= 1
        self._spend(found[0] if found and node.kind != "name" else None)
        return found

    def _spend(self, made: Any) -> None:
        """Count a step, and the size of the value that it made."""
        size = len(made) if isinstance(made, str) else getattr(made, "size", 0)
        slow = isinstance(made, str) or getattr(made, "dtype", None) == np.dtype(object)
        self.budget.spend(self.repeating > 0, size * (100 if slow else 1))

    def _computed(self, node: Node) -> Any:
        whole: Any = node.kind, *node.parts
        match whole:
            case "constant", constant:
                return constant
            case "operations", first, *steps:
                result = self.value(first)
                for symbol, *operands in steps:
                    self._spend(result := self._operated(result, symbol, operands))
                return result
            case "sign", symbol, operand:
                return signed(symbol, self.value(operand))
            case "[", *rows:
                return values.joined([self._listed(row) for row in rows])
            case "{", *rows:
                boxed = [[values.cells([x]) for x in self._listed(row)] for row in rows]
                return values.joined(boxed) if rows else values.cells([], (0, 0))
            case "@", name:
                return Handle(self.frame.code, name)
            case "lambda", inputs, body:
                found = {name: self.variable(name) for name in names_in(body)}
                return Handle(self.frame.code, "", inputs, body, found)
            case ("end",) if self._ends:
                return scalar(self._ends[-1])
            case (":",):
                return ":"
        raise MatlabError(f"`{node.kind}` is out of place")

    def _operated(self, left: Any, symbol: str, operands: list[Node]) -> Any:
        if symbol == "'":
            return left.T if isinstance(left, Cell) else numbers(left).T
        if symbol == ":":
            ends = [left, *map(self.value, operands)]
            ends = [self.known(numbers(x), "a range") for x in ends]
            return span(ends[0], ends[1] if operands[1:] else scalar(1), ends[-1])
        if symbol in ("&&", "||"):
            first = self.truth(left)
            if first == (symbol == "||"):
                return scalar(bool(first))
            return operate(symbol[0], scalar(first), scalar(self.truth(self.value(operands[0]))))
        return operate(symbol, left, self.value(operands[0]))

    def _listed(self, nodes: Sequence[Node]) -> list[Any]:
        """Work out arguments or elements, among which `c{:}` counts as several."""
        found: list[Any] = []
        for node in nodes:
            spread = node.kind == "name" and node.parts[-1][0] == "{"
            found += map(usable, self.outputs(node, 1)) if spread else [self.value(node)]
        return found

    def _named(self, node: Node, count: int) -> list[Any]:
        name, *steps = node.parts
        found = [self.variable(name)]
        if found[0] is None:
            arguments = self._listed(steps.pop(0)[1]) if steps and steps[0][0] == "(" else []
            found = self.call(name, arguments, 1 if steps else count)
        for number, (kind, content) in enumerate(steps, 1):
            if len(found) != 1:
                raise MatlabError(f"a part of {name!r} is indexed, but is not one value")
            value = usable(found[0])
            if kind == ".":
                found = [field(value, values.text(self.value(content)))]
            elif isinstance(value, Handle):
                found = self.call(value, self._listed(content), 1 if steps[number:] else count)
            else:
                found = [values.selected(value, self._indices(value, content))]
                self._spend(found[0])
                if kind == "{":
                    found = list(_require_cell(found[0], name).ravel("F"))
        return found

    def _indices(self, array: Any, nodes: list[Node]) -> list[Index]:
        shape, found = values.shape_of(array), []
        for axis, node in enumerate(nodes):
            self._ends.append((*shape, 1)[min(axis, 2)] if nodes[1:] else math.prod(shape))
            try:
                index = None if node.kind == ":" else numbers(self.value(node))
            finally:
                self._ends.pop()
            found.append(self.known(index, "an index"))
        return found

    def assign(self, target: Node, value: Any) -> None:
        """Carry out `target = value`, where None stands for the `[]` that deletes."""
        if target.kind == "name":
            name, *steps = target.parts
            if len(steps) > MAX_DEPTH:
                raise LimitError(f"a value is nested more than {MAX_DEPTH} deep")
            self.store(name, self._changed(self.variable(name) if steps else None, steps, value))

    def _changed(self, old: Any, steps: list[Step], new: Any) -> Any:
        if not steps:
            return EMPTY if new is None else new
        (kind, content), rest = steps[0], steps[1:]
        if old is None or 0 in values.shape_of(old):
            old = {} if kind == "." else old if isinstance(old, np.ndarray) else EMPTY
        if kind == ".":
            name = values.text(self.value(content))
            self.budget.spend(cells=len(fields(old)))
            return old | {name: self._changed(old.get(name), rest, new)}
        indices = self._indices(old, content)
        if kind == "{":
            if old is not EMPTY:
                _require_cell(old, "a value")
            inner = values.selected(old, indices).item() if rest else None
            result = values.assigned(old, indices, values.cells([self._changed(inner, rest, new)]))
        elif rest or isinstance(new, dict):
            raise MatlabError("arrays of structures are not supported")
        elif new is None:
            result = values.deleted(old, indices)
        else:
            result = values.assigned(old, indices, new)
        self.budget.spend(cells=np.size(result) * (10 if np.asarray(result).dtype == object else 1))
        return result


def _require_cell(value: Any, name: str) -> Cell:
    if not isinstance(value, Cell):
        raise MatlabError(f"{name} is indexed with braces, but is no cell array")
    return value


def names_in(part: Any) -> Iterator[str]:
    if isinstance(part, Node) and part.kind == "name":
        yield part.parts[0]
    if isinstance(part, tuple | list):
        for inner in part:
            yield from names_in(inner)
