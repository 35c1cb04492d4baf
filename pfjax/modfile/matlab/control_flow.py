"""MATLAB's conditions and loops, which decide whether and how often the statements in them count.

A branch whose condition is known is taken or not, and a loop of known length is repeated. Any other
body is read once, which is right for a command inside it. Once it ends, the values that it set are
unknown.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator

from pfjax.matlab import values
from pfjax.modfile.matlab.session import Session
from pfjax.modfile.matlab.text import CONTROL, LOOP
from pfjax.modfile.semantics.workspace import Value
from pfjax.modfile.syntax.parser import Piece
from pfjax.modfile.syntax.statements import Statement

MAX_NESTING = 100
MAX_REPEATS = 20_000
_NO_SUBJECT = Value(math.nan, 0, problem="There is no `switch`.")


@dataclasses.dataclass
class _Body:
    """The body of a branch or a loop that has not yet ended.

    Attributes:
        position: Where its control statement starts.
        runs: Whether it runs, or None if that cannot be told.
        earlier: The same for the branches before it, taken together.
        subject: What a `switch` compares its cases with.
        passes: For a loop, it prepares each further pass and says whether that runs.
        tries: Whether it is the body of a `try`.
        mark, first: The length of the workspace's history at its start, and its first statement.
    """

    position: int
    runs: bool | None
    earlier: bool | None = False
    subject: Value = _NO_SUBJECT
    passes: Iterator[bool | None] | None = None
    tries: bool = False
    mark: int = 0
    first: int = 0


class ControlFlow:
    """The stack of open conditions and loops.

    Attributes:
        repeats: How many more statements may be read again. Later loops have unknown results.
    """

    def __init__(self, session: Session) -> None:
        self._session, self._workspace = session, session.workspace
        self._open: list[_Body] = []
        self._next, self.repeats = 0, MAX_REPEATS

    @property
    def reached(self) -> bool:
        """Whether the current statement may run: no open branch is known to be skipped."""
        return all(body.runs is not False for body in self._open)

    def in_order(self, statements: Iterable[Statement]) -> Iterator[Statement]:
        """Yield each statement, and go back to the top of a loop whenever `control` says so."""
        seen: list[Statement] = []
        for statement in statements:
            seen.append(statement)
            while self._next < len(seen):
                self._next += 1
                yield seen[self._next - 1]

    def control(self, statement: Piece) -> bool:
        """Follow a control statement, and tell whether it was one."""
        match = CONTROL.match(statement.text)
        if match is None:
            return False
        word, position, rest = match[1], statement.position, statement.after(match.end())
        if word.startswith("end"):
            self._end()
        elif word in ("else", "elseif", "case", "otherwise", "catch"):
            self._next_branch(word, rest, position)
        elif word in ("break", "continue"):
            self._interrupt(word)
        elif not self.reached:
            self._begin(_Body(position, False, earlier=True))
        elif word == "switch":
            self._begin(_Body(position, False, subject=self._session.evaluate(rest)))
        elif word in ("for", "parfor", "while"):
            passes = self._while(rest) if word == "while" else self._for(rest)
            self._begin(_Body(position, next(passes, False), passes=passes))
        else:
            runs = self._holds(rest) if word == "if" else word == "try"
            self._begin(_Body(position, runs, tries=word == "try"))
        return True

    def fail(self, *, certain: bool) -> None:
        """Follow an error, which leaves the body of any open `try` for its `catch`."""
        for place in [place for place, body in enumerate(self._open) if body.tries][-1:]:
            certain &= all(body.runs for body in self._open[place:])
            self._open[place].runs = False if certain else None

    def _holds(self, condition: Piece) -> bool | None:
        return self._session.truth(self._session.evaluate(condition))

    def _while(self, condition: Piece) -> Iterator[bool | None]:
        while True:
            yield self._holds(condition)

    def _for(self, header: Piece) -> Iterator[bool | None]:
        """Set a loop's variable to each value in turn, or to the first if only that is known."""
        if (loop := LOOP.match(header.text)) is None:
            yield None
            return
        text = header.text[loop.end() :].removesuffix(")" if loop[1] else "")
        at, key, session = header.position + loop.end(), ("helper", loop[2]), self._session
        array = session.evaluate(Piece(text, at))
        if array.problem:
            self._workspace.set(key, session.evaluate(Piece(text.partition(":")[0], at)))
            yield None
            return
        for column in range(values.shape_of(array.in_matlab)[1]):
            entry = values.selected(array.in_matlab, [None, values.scalar(column + 1)])
            self._workspace.set(key, session.value(entry, at, [array]))
            yield True

    def _begin(self, body: _Body) -> None:
        if len(self._open) >= MAX_NESTING:
            message = f"MATLAB conditions and loops are nested more than {MAX_NESTING} deep."
            raise self._workspace.source.error(body.position, message)
        body.mark, body.first = len(self._workspace.history), self._next
        self._open.append(body)
        self._workspace.condition = body.position

    def _next_branch(self, word: str, rest: Piece, position: int) -> None:
        if (last := self._close()) is None:
            return
        before = last.runs, last.earlier
        earlier = True if True in before else None if None in before else False
        holds: bool | None = True
        if word == "elseif" and not earlier:
            holds = self._holds(rest)
        elif word == "case" and not earlier:
            holds = self._session.matches(last.subject, self._session.evaluate(rest))
        runs = False if earlier or holds is False else None if earlier is None else holds
        self._begin(_Body(position, runs, earlier, last.subject))

    def _interrupt(self, word: str) -> None:
        """Follow `break` or `continue`. If it is not certain, neither is the rest of the loop."""
        loops = [place for place, body in enumerate(self._open) if body.passes]
        if not (loops and self.reached):
            return
        loop, *inner = self._open[loops[-1] :]
        loop.runs = False if all(body.runs for body in (loop, *inner)) else None
        if word == "break":
            loop.passes = iter(())

    def _end(self) -> None:
        """Go back to the top of a loop for its next pass, or else close the innermost body."""
        body = self._open[-1] if self._open else _Body(0, None)
        if (
            body.passes
            and body.runs is not None
            and (more := next(body.passes, False)) is not False
        ):
            self.repeats -= self._next - body.first
            body.runs = more if self.repeats > 0 else None
            if body.runs:
                self._next = body.first
                return
        self._close()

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
            reason = f"it is set under `{line}`, which pfjax cannot follow to its end."
            workspace.forget(changed, body.position, reason)
        return body
