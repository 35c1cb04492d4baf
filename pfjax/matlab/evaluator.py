"""Goes through MATLAB's statements and calls, and works out what they assign.

A number may be a formula in the parameters. An `if` on such a number is read both ways, and its
two results are merged into one formula.
"""

import itertools
import posixpath
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from pfjax.matlab import roots, terms, values
from pfjax.matlab.commands import COMMANDS, HARMLESS
from pfjax.matlab.errors import MAX_DEPTH, LimitError, MatlabError
from pfjax.matlab.expressions import Expressions, names_in
from pfjax.matlab.library import arrays, containers
from pfjax.matlab.library.operators import operate
from pfjax.matlab.parser import Code, Function, Node, Statement, parse
from pfjax.matlab.state import Frame, Rejection, State, merged
from pfjax.matlab.terms import Choice, Scalar, Term
from pfjax.matlab.values import EMPTY, Cell, Handle, Unknown, scalar

MAX_FILES = 200
UNSET = Unknown("a function does not set an output that is asked for")
_BUILTINS = arrays.FUNCTIONS | containers.FUNCTIONS
# What NumPy raises when a built-in function gets arguments of the wrong kind or size.
_BAD_ARGUMENTS = TypeError, ValueError, AttributeError, IndexError, ArithmeticError

# How a block ended: "break", "continue", "return", or None at its last statement.
Ending = str | None


class Files(Protocol):
    """The folder that the code is in. Its methods raise `MatlabError` for a file that is bad."""

    def script(self, name: str) -> str | None:
        """Return the text of a .m file, or None if there is no such file."""

    def variables(self, name: str) -> dict[str, Any] | np.ndarray:
        """Return the variables of a .mat file, or the matrix in a text file."""


class _StoppedError(MatlabError):
    """The code calls `error`. It is `rejected` if that depends on the parameters."""

    rejected, stops = False, True


class Evaluator(Expressions):
    """Reads MATLAB code. Whatever is beyond the subset raises a `MatlabError` with its line.

    Args:
        files: The other files that the code may name.
        variables, shared: The variables and the global ones at the start.

    Attributes:
        commands: The functions of `COMMANDS`, to which the caller may add.
        equations: What `fsolve` and its kin must solve at each parameter point, in order.
        here, folders: The current folder, and the others in which files are looked for.
        saved: What `save` has written, by file.
        has_read_files: Whether a `load` was read.
        lenient: Whether a value that cannot be read is an error only once it is used.
        base: The variables that `evalin` finds.

    Example:
        >>> reader = Evaluator(None)
        >>> reader.read(parse("f = @(x) x^2 - 2; s.root = fzero(f, 1);"))
        >>> reader.variable("s")["root"].round(6)
        array([[1.414214]])
    """

    def __init__(
        self,
        files: Files | None,
        variables: Mapping[str, Any] | None = None,
        shared: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__({} if variables is None else variables, {} if shared is None else shared)
        self.files, self.commands = files, dict(COMMANDS)
        self.equations: list[roots.Equations] = []
        self.here, self.folders = ".", list[str]()
        self.saved: dict[str, Any] = {}
        self.has_read_files = self.lenient = False
        self.base: Mapping[str, Any] = {}
        self._parsed: dict[str, Code] = {}
        self._trying = 0
        self._persistent: set[tuple[str, int]] = set()

    def read(self, code: Code, body: list[Statement] | None = None) -> Ending:
        """Read a script, or some of its statements, into the present variables."""
        with self.reading():
            return self.run_script(code, code.body if body is None else body)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Surround any use from outside, so that every fault is a `MatlabError` with a place."""
        try:
            with np.errstate(all="ignore"):
                yield
        except RecursionError:
            raise LimitError("it is nested too deeply", self.frame.code.name, self.line) from None
        except _BAD_ARGUMENTS:
            reason = "an operation gets values of a kind or size that is not supported"
            raise MatlabError(reason, self.frame.code.name, self.line) from None

    def paths(self, name: str) -> list[str]:
        """List where a file may be, from the project's folder."""
        self.budget.spend(len(self.folders))
        name, folders = name.replace("\\", "/"), (self.here, *self.folders)
        return [posixpath.normpath(posixpath.join(folder, name)) for folder in folders]

    @contextmanager
    def beside(self, file: str) -> Iterator[None]:
        """Change to a file's folder for a while, as `run` does."""
        outer, self.here = self.here, posixpath.dirname(self.paths(file)[0]) or "."
        try:
            yield
        finally:
            self.here = outer

    def file(self, name: str) -> Code | None:
        """Find and parse the file `name`.m."""
        for path in self.paths(f"{name}.m"):
            if path not in self._parsed and self.files and (text := self.files.script(path)):
                if len(self._parsed) >= MAX_FILES:
                    raise LimitError(f"it names over the limit of {MAX_FILES} files")
                self._parsed[path] = parse(text, path)
            if path in self._parsed:
                return self._parsed[path]
        return None

    def is_function(self, name: str) -> bool:
        return name in self.commands or name in _BUILTINS or self._own(name, self.frame.code)

    def _own(self, name: str, code: Code) -> bool:
        """Tell whether the project itself defines a function."""
        return name in code.functions or self.file(name) is not None

    def run_script(self, code: Code, body: list[Statement]) -> Ending:
        frame, exits = self.frame, len(self.frame.exits)
        outer, frame.code = frame.code, code
        try:
            ending = self.run(body)
        finally:
            frame.code = outer
        if frame.exits[exits:]:
            raise MatlabError("a `return` outside a function depends on the parameters")
        return ending

    def run(self, block: list[Statement]) -> Ending:
        outer = self.line
        self.depth += 1
        try:
            for statement in block:
                self.line = statement.line
                if self.depth > MAX_DEPTH:
                    raise LimitError(f"its calls and blocks are nested more than {MAX_DEPTH} deep")
                if ending := self._statement(statement):
                    return ending
            return None
        except _BAD_ARGUMENTS:
            reason = "an operation gets values of a kind or size that is not supported"
            raise MatlabError(reason, self.frame.code.name, self.line) from None
        except MatlabError as error:
            if not error.line:
                error.file, error.line = self.frame.code.name, self.line
            raise
        finally:
            self.depth, self.line = self.depth - 1, outer

    def _statement(self, statement: Statement) -> Ending:
        self.budget.spend(self.repeating > 0)
        whole: Any = statement.kind, *statement.parts
        match whole:
            case "=", [], node:
                self._perform(node, statement.text)
            case "=", targets, node:
                self._assignment(targets, node)
            case "if", branches, other:
                return self._choose(lambda test: self.truth(self.value(test)), branches, other)
            case "switch", node, cases, other:
                subject = self.value(node)
                return self._choose(lambda x: self.matches(subject, self.value(x)), cases, other)
            case "for", name, node, body:
                return self._loop(self.passes(name, self.value(node)), body)
            case "while", node, body:
                return self._loop(iter(lambda: self._holds(node), False), body)
            case "try", body, handler:
                return self._try(body, handler)
            case "global", *names:
                self.frame.shared.update(names)
            case "persistent", *names:
                if (self.frame.code.name, self.line) in self._persistent:
                    raise MatlabError("`persistent` is supported only in a function's first call")
                self._persistent.add((self.frame.code.name, self.line))
                self.state.variables.update(dict.fromkeys(names, EMPTY))
            case ending, *_:
                return str(ending)
        return None

    def _perform(self, node: Node, source: str) -> None:
        """Read a statement that assigns nothing."""
        name = node.parts[0] if node.kind == "name" else ""
        if name and self.variable(name) is None and not self._own(name, self.frame.code):
            if name in HARMLESS:
                return
            if name in ("error", "keyboard", "print_info"):
                self._stop(f"the code stops at `{' '.join(source.split())[:100].rstrip(';')}`")
        self.outputs(node, 0)

    def _stop(self, reason: str) -> None:
        error = _StoppedError(reason)
        if isinstance(self.state.path, Term):
            if self._trying:
                raise MatlabError("an `error` within `try` depends on the parameters")
            self.reject(self.state.path, f"{self.place}: {reason}")
            error.rejected = True
        raise error

    def reject(self, condition: Scalar, reason: str) -> None:
        """Record that there is no steady state where a condition holds."""
        self.rejections.append(Rejection(condition, reason))

    def _assignment(self, targets: list[Node], node: Node) -> None:
        try:
            found = list(map(values.usable, self.outputs(node, len(targets))))
        except MatlabError as error:
            if not self._can_wait(error, node):
                raise
            place = (error.file, error.line) if error.line else (self.frame.code.name, self.line)
            found = [Unknown(error.reason, *place)] * len(targets)
            targets = list(map(_whole_array, targets))
        if len(found) < len(targets):
            raise MatlabError(f"{len(targets)} values are asked for, and {len(found)} are known")
        deletes = node.kind == "constant" and np.shape(found[0]) == (0, 0)
        for target, value in zip(targets, found, strict=False):
            self.assign(target, None if deletes else value)

    def _can_wait(self, error: MatlabError, node: Node) -> bool:
        """Tell whether a failed assignment changes only its targets, which may never be used."""
        if not self.lenient or isinstance(error, LimitError):
            return False
        return not any(map(self._may_have_effects, names_in(node)))

    def _may_have_effects(self, name: str) -> bool:
        if (value := self.variable(name)) is not None:
            return isinstance(value, Handle)
        return name in self.commands.keys() - {"size"} or self._own(name, self.frame.code)

    def matches(self, subject: Any, case: Any) -> Scalar:
        """Say whether a `switch` takes a case."""
        found = scalar(False)
        for one in case.flat if isinstance(case, Cell) else [case]:
            name = "strcmp" if str in (type(subject), type(one)) else "isequal"
            found = operate("|", found, self.builtin(name, [subject, one])[0])
        return self.truth(found)

    def _choose(self, test: Callable[[Node], Scalar], branches: list[Any], other: Any) -> Ending:
        for number, (node, body) in enumerate(branches, 1):
            holds = test(node)
            if isinstance(holds, Term):
                return self._both_ways(
                    holds,
                    lambda body=body: self.run(body),  # type: ignore[misc]
                    lambda rest=branches[number:]: self._choose(test, rest, other),  # type: ignore[misc]
                )
            if holds:
                return self.run(body)
        return self.run(other)

    def _both_ways(
        self, holds: Term, yes: Callable[[], Ending], no: Callable[[], Ending]
    ) -> Ending:
        """Read an `if` on a formula. If that fails, a fixed parameter's value decides it."""
        before, frame, line = self.state, self.frame, self.line
        logs: list[Any] = [self.equations, self.rejections, frame.exits]
        lengths, saved = list(map(len, logs)), dict(self.saved)
        try:
            self._merge_branches(holds, yes, no)
            if any(self.saved[file] is not saved.get(file) for file in self.saved):
                raise MatlabError("what is saved depends on the parameters")
            changed = self.state.variables.maps[0].items()
            lost = [
                n for n, x in changed if isinstance(x, Unknown) and x is not before.variables.get(n)
            ]
            if holds.moves or not lost:
                return None
        except MatlabError as error:
            if holds.moves or isinstance(error, LimitError) or getattr(error, "rejected", False):
                raise
        self.state, self.frame, self.line, self.saved = before, frame, line, saved
        for log, length in zip(logs, lengths, strict=True):
            del log[length:]
        return yes() if self.known(scalar(holds), "a condition").item() else no()

    def _merge_branches(self, holds: Term, *ways: Callable[[], Ending]) -> None:
        before, start, ends, whole = self.state, terms.mark(), [], True
        for condition, way in zip((holds, terms.opposite(holds)), ways, strict=True):
            path = terms.both(before.path, condition)
            self.state = before.copy(path)
            try:
                ending = way()
            except _StoppedError as error:
                if not error.rejected:
                    raise
                ending = "error"
            if ending in ("break", "continue"):
                raise MatlabError("the length of a loop depends on a value that is estimated")
            if ending == "return":
                self._leave(start)
            elif self._reports_failure():
                # What such a branch cannot work out is NaN, and does not spoil the other's values.
                own = self.state.variables.maps[0].items()
                lost = [name for name, value in own if isinstance(value, Unknown)]
                self.state.variables.update(dict.fromkeys(lost))
            ends += [] if ending else [self.state]
            whole &= not ending and self.state.path is path
        if not ends:
            # Every way is accounted for, among the exits or the rejections.
            (stopped := _StoppedError("every branch stops")).rejected = True
            raise stopped
        self.state = ends[0]
        if ends[1:]:
            path = before.path if whole else terms.apply("max", ends[0].path, ends[1].path)
            self.state = self._merged(Choice(holds, start), *ends)._replace(path=path)

    def _merged(self, choice: Choice, yes: State, no: State) -> State:
        self.budget.spend(cells=10 * (len(yes.variables.maps[0]) + len(yes.globals.maps[0])))
        first = terms.mark()
        variables = merged(choice, yes.variables, no.variables, self.place)
        shared = merged(choice, yes.globals, no.globals, self.place)
        self.budget.spend(terms.mark() - first)
        return State(variables, shared, no.path)

    def _reports_failure(self) -> bool:
        flag: Any = self.state.variables.get(self.frame.flag)
        return values.is_numeric(flag) and flag.dtype != object and flag.any()

    def _leave(self, start: int) -> None:
        """Record a `return` that depends on the parameters, as a rejection if it reports one."""
        if self._reports_failure():
            reason = f"{self.place}: the code sets `{self.frame.flag}` to report a failure"
            self.reject(self.state.path, reason)
        else:
            self.frame.exits.append((self.state, start))

    def passes(self, name: str, array: Any) -> Iterator[bool]:
        """Set a loop's variable to each column in turn."""
        for number in range(values.shape_of(array)[1]):
            self.store(name, values.selected(array, [None, scalar(number + 1)]))
            yield True

    def _holds(self, condition: Node) -> bool:
        holds = scalar(self.truth(self.value(condition)))
        return bool(self.known(holds, "the length of a `while` loop").item())

    def _loop(self, passes: Iterator[bool], body: list[Statement]) -> Ending:
        with self.counting():
            for _ in passes:
                self.budget.spend(3)
                if (ending := self.run(body)) in ("break", "return"):
                    return None if ending == "break" else ending
        return None

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Count steps against the limit, as in all code that may be read more than once."""
        self.repeating += 1
        try:
            yield
        finally:
            self.repeating -= 1

    def _try(self, body: list[Statement], handler: list[Statement]) -> Ending:
        """Read `try`. Only the code's own `error` is caught, and not what pfjax cannot read."""
        self._trying += 1
        try:
            return self.run(body)
        except _StoppedError as error:
            if error.rejected:
                raise
        finally:
            self._trying -= 1
        return self.run(handler)

    def call(self, function: Any, arguments: list[Any], count: int) -> list[Any]:
        handle = function if isinstance(function, Handle) else None
        code = handle.code if handle else self.frame.code
        if handle and handle.body:
            with self._calling(Frame(code), handle.captured, list(handle.inputs), arguments):
                return self.outputs(handle.body, count)
        name = handle.name if handle else values.text(function)
        if name in code.functions:
            return self.call_function(code, code.functions[name], arguments, count)
        # A project's own copy of a solver is no more readable than the original.
        if name not in ("csolve", "fsolve", "fzero") and (file := self.file(name)):
            if file.functions and not file.body:
                return self.call_function(file, file.main, arguments, count)
            if count or arguments:
                raise MatlabError(f"{name} is a script, and no function")
            return self.commands["run"](self, 0, name)
        try:
            if name in self.commands:
                return self.commands[name](self, count, *arguments)
            return self.builtin(name, arguments)
        except _BAD_ARGUMENTS:
            message = f"{name} is not supported with {len(arguments)} arguments of these kinds"
            raise MatlabError(message) from None

    def builtin(self, name: str, arguments: list[Any]) -> list[Any]:
        if name not in _BUILTINS:
            raise MatlabError(f"{name[:60]!r} is neither a variable nor a supported function")
        function, free = _BUILTINS[name]
        fixed = [self.known(one, f"an argument of `{name}`") for one in arguments[free:]]
        found = function(*arguments[:free], *fixed)
        found = list(found) if isinstance(found, tuple) else [found]
        for value in found[0], *(arguments if name not in _LOOKS_AT_SHAPE else ()):
            self._spend(value)
        return found

    @contextmanager
    def _calling(
        self, frame: Frame, captured: Mapping[str, Any], names: list[str], arguments: list[Any]
    ) -> Iterator[None]:
        """Give a function its own variables, and take back the global ones when it ends."""
        given = dict(zip(names, arguments, strict=False)) | {"nargin": scalar(len(arguments))}
        if names[-1:] == ["varargin"]:
            given["varargin"] = values.cells(arguments[len(names) - 1 :], (1, -1))
        elif len(arguments) > len(names):
            raise MatlabError(f"a function of {len(names)} arguments gets {len(arguments)}")
        outer, state = self.frame, self.state
        self.frame, self.state = frame, state._replace(variables=ChainMap(given, dict(captured)))
        try:
            with self.counting():
                yield
        finally:
            self.frame, self.state = outer, state._replace(globals=self.state.globals)

    def call_function(
        self, code: Code, function: Function, arguments: list[Any], count: int, flag: str = ""
    ) -> list[Any]:
        """Read a call. `flag` names an output that reports a failure unless it is zero."""
        frame = Frame(code, flag=flag)
        with self._calling(frame, {"nargout": scalar(count)}, function.inputs, arguments):
            try:
                self.run(function.body)
            except _StoppedError as error:
                if not (error.rejected and frame.exits):
                    raise
                self.state = frame.exits.pop()[0]
            for early, start in reversed(frame.exits):
                kept = {name: early.variables.get(name) for name in function.outputs}
                last = {name: self.state.variables.get(name) for name in function.outputs}
                self.state = self._merged(
                    Choice(early.path, start),
                    early._replace(variables=ChainMap(kept)),
                    self.state._replace(variables=ChainMap(last)),
                )
            found = [self.variable(name) for name in function.outputs]
        if function.outputs[-1:] == ["varargout"] and isinstance(found[-1], Cell):
            found += found.pop().flat
        return [UNSET if value is None else value for value in found[: max(count, 1)]]


_LOOKS_AT_SHAPE = "size", "length", "numel", "isempty"


def _whole_array(target: Node) -> Node:
    """Cut a target such as `s.x(2)` before its first index."""
    fields = itertools.takewhile(lambda step: step[0] == ".", target.parts[1:])
    return target._replace(parts=(*target.parts[:1], *fields))
