"""MATLAB's conditions and loops, which decide whether the Dynare statements in them count.

A branch whose condition is a known number is taken or not. Any other body is read once, which is
right for a `stoch_simul` inside it. Once it ends, the values that it set are unknown.
"""

import dataclasses
import math
import re
from collections.abc import Callable

from pfjax.modfile.semantics.workspace import Value, Workspace, derived
from pfjax.modfile.syntax.parser import Piece

MAX_NESTING = 100

_CONTROL = re.compile(
    r"(if|elseif|else|switch|case|otherwise|for|parfor|while|try|catch|function|"
    r"end|endif|endfor|endwhile|endswitch|endfunction|end_try_catch)\b\s*"
)
_LOOP = re.compile(r"(\(?)\s*(\w+)\s*=")
_ASSIGNMENT = re.compile(r"(?<=\s)(set_param_value\b|[A-Za-z][\w.]*+\s*+=(?!=))")


@dataclasses.dataclass
class _Body:
    """The body of a branch or a loop that has not yet ended.

    Attributes:
        position: Where its control statement starts.
        runs: Whether it runs, or None if that cannot be told.
        earlier: The same for the branches before it, taken together.
        mark: The length of the workspace's history at its start.
        subject: The number that a `switch` compares its cases with.
    """

    position: int
    runs: bool | None
    earlier: bool | None = False
    mark: int = 0
    subject: float = math.nan


class ControlFlow:
    """The stack of open conditions and loops. `evaluate` computes a MATLAB expression."""

    def __init__(self, workspace: Workspace, evaluate: Callable[[Piece], Value]) -> None:
        self._workspace, self._evaluate = workspace, evaluate
        self._open: list[_Body] = []

    @property
    def reached(self) -> bool:
        """Whether the current statement may run: no open branch is known to be skipped."""
        return all(body.runs is not False for body in self._open)

    def control(self, statement: Piece) -> Piece | None:
        """Follow a control statement and return the text after it. Return None for any other."""
        match = _CONTROL.match(statement.text)
        if match is None:
            return None
        word, position, rest = match[1], statement.position, statement.after(match.end())
        tail = rest if word in ("else", "otherwise", "try") else Piece("", position)
        # MATLAB needs no comma in `if a > 0 b = 1; end`.
        if word in ("if", "elseif", "case") and (inline := _ASSIGNMENT.search(rest.text)):
            tail = rest.after(inline.start())
            rest = Piece(rest.text[: inline.start()], rest.position)
        if word.startswith("end"):
            self._close()
        elif word in ("else", "elseif", "case", "otherwise", "catch"):
            self._next_branch(word, rest, position)
        elif word == "switch":
            self._begin(_Body(position, False, subject=self._evaluate(rest).number))
        else:
            known = {"try": True, "function": False}
            self._begin(_Body(position, self._holds(rest) if word == "if" else known.get(word)))
            if word in ("for", "parfor") and self.reached:
                self._first_pass(rest)
        return tail

    def _holds(self, condition: Piece) -> bool | None:
        value = self._evaluate(condition)
        return None if value.problem or math.isnan(value.number) else bool(value.number)

    def _begin(self, body: _Body) -> None:
        if len(self._open) >= MAX_NESTING:
            message = f"MATLAB conditions and loops are nested more than {MAX_NESTING} deep."
            raise self._workspace.source.error(body.position, message)
        body.mark = len(self._workspace.history)
        self._open.append(body)
        self._workspace.condition = body.position

    def _next_branch(self, word: str, rest: Piece, position: int) -> None:
        if (last := self._close()) is None:
            return
        holds: bool | None = True
        if word == "elseif":
            holds = self._holds(rest)
        elif word == "case":
            difference = self._evaluate(rest).number - last.subject
            holds = None if math.isnan(difference) else difference == 0
        before = last.runs, last.earlier
        earlier = True if True in before else None if None in before else False
        runs = False if earlier or holds is False else None if earlier is None else holds
        self._begin(_Body(position, runs, earlier, subject=last.subject))

    def _first_pass(self, header: Piece) -> None:
        """Set a `for` loop's variable to its first value."""
        if (loop := _LOOP.match(header.text)) is None:
            return
        text = header.text[loop.end() :].removesuffix(")" if loop[1] else "")
        values = self._evaluate(Piece(text.partition(":")[0], header.position + loop.end()))
        first = values.items[0] if values.items else values.number
        self._workspace.set(("helper", loop[2]), derived(first, header.position, [values]))

    def _close(self) -> _Body | None:
        """End the innermost body. If it may or may not have run, forget the values that it set."""
        if not self._open:
            return None
        body, workspace = self._open.pop(), self._workspace
        workspace.condition = self._open[-1].position if self._open else None
        if body.runs is None:
            changed = dict.fromkeys(workspace.history[body.mark :])
            del workspace.history[body.mark :]
            line = workspace.source.line(body.position)
            reason = f"it is set under `{line}`, and MATLAB code is never run."
            workspace.forget(changed, body.position, reason)
        return body
