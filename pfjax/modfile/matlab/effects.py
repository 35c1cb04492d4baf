"""Works out, without running them, what a file's MATLAB lines do to the model's values.

A statement within the subset of `pfjax.matlab` is followed. What any other one sets becomes
unknown, which is an error only if the model needs it. Code whose effect cannot be told leads to a
warning.
"""

import functools
import re
from collections.abc import Callable, Iterator

from pfjax.matlab.commands import HARMLESS
from pfjax.matlab.errors import LimitError, MatlabError
from pfjax.matlab.evaluator import Evaluator
from pfjax.matlab.expressions import names_in
from pfjax.matlab.parser import Code, Node, Statement, parse, within
from pfjax.matlab.values import Unknown, scalar
from pfjax.modfile.matlab.control_flow import ControlFlow
from pfjax.modfile.matlab.session import STRUCTURES, Session, lost
from pfjax.modfile.semantics.workspace import named
from pfjax.modfile.syntax.parser import Piece

_SETTERS = "set_param_value", "set_shock_stderr_value"
_SET_NOTHING = HARMLESS.union(("error", "save", "addpath", "cd", "clear", "clearvars"), STRUCTURES)
# For each part of the model, the code that may set it.
_WRITES = {
    "M_.params": r"\bset_param_value\b|\bM_\.params\s*(\([^=\n]{0,200}\))?\s*=(?!=)",
    "M_.Sigma_e": r"\bset_shock_stderr_value\b|\bM_\.Sigma_e\s*(\([^=\n]{0,200}\))?\s*=(?!=)",
}
_ASSIGNED = re.compile(r"(?:\[([^\]=]*)\]|([A-Za-z][\w.]*)[^=]*?)\s*[-+*/]?=(?!=)")
_SCRIPT_SETS = re.compile(r"(?<![\w.])[A-Za-z]\w*+(?=[^=\n;]{0,200}(?<![<>~!])=(?!=))")
_PRIORS = re.compile(r"(estim_params_|bayestopt_)($|\.(param_vals|var_|corr|p\d|pshape))")
_SAVES = re.compile(r"\b(save|datatomfile|(xls|csv|dlm)write|write(table|matrix))\b")
_PATH = re.compile(r"[A-Za-z]\w*(?:\.\w+)*")
_SHADOWED = (
    "where {name} is a MATLAB variable. As in Dynare, the parameter {name!r} keeps its value. To "
    "set it, start a line with its name."
)
_DEEPEST_SCRIPT = 10
_parse = functools.lru_cache(1024)(parse)


class MatlabEffects:
    """Applies a file's MATLAB statements to the workspace, as far as their effects are certain.

    Attributes:
        flow: The conditions and loops that are open.
        doubts: The positions of the statements that could have changed any value.
        saves: The text of each statement that writes a file, with its position.
        remarks: The end of the warning that a statement deserves, by its position.
    """

    def __init__(self, session: Session) -> None:
        self._session, self._workspace = session, session.workspace
        self.flow = ControlFlow(session)
        self.doubts: list[int] = []
        self.remarks: dict[int, str] = {}
        self.saves: dict[str, int] = {}
        self._position = 0

    @property
    def here(self) -> str:
        """The current folder, as a path from the model's."""
        return self._session.evaluator.here

    def read(self, piece: Piece) -> bool:
        """Apply one statement, and tell whether it was followed and set something."""
        if self.flow.control(piece) or not self.flow.reached:
            return False
        self._position, name = piece.position, _PATH.findall(piece.text[:200] + " x")[0]
        assigns = _ASSIGNED.match(piece.text[:2000])
        if assigns and self._workspace.names.kind(name) == "parameter":
            self.remarks[piece.position] = _SHADOWED.format(name=name)
        if name == "return":
            self.remarks[piece.position] = "at which Dynare may stop. pfjax reads on."
        if assigns and _PRIORS.match(name):
            self.remarks[piece.position] = "so the setting that it makes has no effect."
        try:
            code = _parse(piece.text)
        except MatlabError as error:
            if name not in _SET_NOTHING or assigns:
                self._unparsed(piece.text, self._session.unknown(error, piece.position).problem)
            return False
        return self._script(code, ())

    def _script(self, code: Code, callers: tuple[str, ...]) -> bool:
        """Apply each statement in turn, so that one which cannot be read spoils only its own."""
        changed, reader, endings = False, self._session.evaluator, list[str | None]()
        for statement in code.body:
            if _SAVES.search(statement.text):
                self.saves[statement.text] = self._position
            try:
                reader.budget.spend(10 * bool(callers))
                file = self._named_file(statement)
                if (script := reader.file(file) if file else None) and script.body:
                    if script.name in callers or len(callers) >= _DEEPEST_SCRIPT:
                        raise LimitError(f"scripts call each other over {_DEEPEST_SCRIPT} deep")
                    with reader.beside(file):
                        changed |= self._script(script, (*callers, script.name))
                    continue
                read = functools.partial(_read, code=code, statement=statement, endings=endings)
                changed |= self._session.run(read, self._position, bool(callers))
                if endings[-1]:
                    break
            except MatlabError as error:
                problem = self._session.unknown(error, self._position).problem
                if callers and isinstance(error, LimitError):
                    raise
                if getattr(error, "stops", False):
                    self.flow.fail(certain=True)
                    continue
                if re.search(r"\bload\b", statement.text):
                    self.flow.fail(certain=False)
                self._unread(statement, problem)
        return changed

    def _named_file(self, statement: Statement) -> str:
        """Return the name in a statement such as `calibrate` or `run calibrate.m`, or else ""."""
        match statement.kind, *statement.parts:
            case "=", [], Node("name", ("run", ("(", [Node("constant", (str(name),))]))):
                return name.removesuffix(".m")
            case "=", [], Node("name", (name,)) if ("helper", name) not in self._workspace.values:
                return str(name)
        return ""

    def _unread(self, failed: Statement, problem: str) -> None:
        """Forget all that a statement, and any that is inside it, could have set."""
        simple = [one for one in within([failed]) if one.kind == "="]
        loops = [named(one.parts[0]) for one in within([failed]) if one.kind == "for"]
        targets = loops + [node for one in simple for node in self._lost_targets(one)]
        if any(one.kind == "return" for one in within([failed])):
            self._doubt()
        # The variables go first, so that a stale index cannot pick an entry of the model.
        for target in sorted(targets, key=lambda node: node.parts[0] in STRUCTURES):
            self._forget(target, problem)
        for one in simple:
            (assigned, node), name = one.parts, one.parts[1].parts[:1]
            if not assigned and name and name[0] in _SETTERS and self._lose_argument(node, problem):
                continue
            shows = node.kind != "name" or name[0] in _SET_NOTHING
            # What an assignment sets is forgotten already.
            told = self._unknown_calls(
                one.text.partition("=")[2] if assigned else one.text, problem
            )
            if not (assigned or shows or told or ("helper", name[0]) in self._workspace.values):
                self._doubt()

    def _lost_targets(self, assignment: Statement) -> Iterator[Node]:
        """Yield the targets, but for a structure of Dynare's that a call takes and gives back."""
        targets, call = assignment.parts
        for target in (target for target in targets if target.kind == "name"):
            name, *steps = target.parts
            if name not in STRUCTURES or steps or name not in list(names_in(call))[1:]:
                yield target
            elif call.parts[0] not in ("stoch_simul", "resol"):
                self._doubt()

    def _lose_argument(self, call: Node, problem: str) -> bool:
        """Read `set_param_value(name, ...)` with an unknown value, and tell whether that worked."""
        match call.parts:
            case name, ("(", [first, _]):
                value = Node("constant", (scalar(lost(problem)),))
                node = Node("name", (name, ("(", [first, value])))
                return self._attempt(lambda reader: reader.outputs(node, 0))
        return False

    def _attempt(self, action: Callable[..., object]) -> bool:
        try:
            self._session.run(action, self._position)
        except MatlabError:
            return False
        return True

    def _forget(self, target: Node, problem: str) -> None:
        """Make a variable unknown, or the least part of it that surely holds the target."""
        name, *steps = target.parts
        entries = name in STRUCTURES and steps and steps[-1][0] == "("
        if entries and self._attempt(lambda reader: reader.assign(target, scalar(lost(problem)))):
            return
        dots = next((i for i, (kind, _) in enumerate(steps) if kind != "."), len(steps))
        for length in range(min(dots, 5), -1, -1):
            part = Node("name", (name, *steps[:length]))
            if self._attempt(lambda reader, part=part: reader.assign(part, Unknown(problem))):
                return
        # Only a limit on the work stops the last attempt.
        keys = [key for key in self._workspace.values if name in STRUCTURES or key[1] == name]
        self._workspace.forget([("helper", name), *keys], self._position, problem)

    def _unparsed(self, text: str, problem: str) -> None:
        """Forget what a statement seems to set, if not even its syntax is in the subset."""
        if assigned := _ASSIGNED.match(text[:2000]):
            for path in _PATH.findall(assigned[1] or assigned[2] or ""):
                self._forget(named(path), problem)
        elif text[0].isalpha():
            self._doubt()
        self._unknown_calls(text.partition("=")[2] if assigned else text, problem)

    def _unknown_calls(self, text: str, problem: str) -> bool:
        """Forget all that a file which the text names could set, and any part of the model it does.

        Returns:
            Whether the text itself sets the parameters or the variances.
        """
        told = False
        for number, code in enumerate(self._texts(text)):
            if number and not re.match(r"\s*function\b", code):
                # A script shares the variables of its caller.
                for name in set(_SCRIPT_SETS.findall(code)) - {*STRUCTURES}:
                    self._forget(named(name), problem)
            for path in (path for path, writes in _WRITES.items() if re.search(writes, code)):
                self._forget(named(path), problem)
                told |= not number
                if number:
                    self._doubt()
        return told

    def _texts(self, text: str) -> Iterator[str]:
        """Yield a text, and those of the project's files that it names or that they name."""
        waiting, seen = [text], set[str]()
        while waiting:
            yield (code := re.sub(r"(?m)^\s*%.*", "", waiting.pop()))
            for name in set(re.findall(r"[A-Za-z]\w*", code)) - seen:
                seen.add(name)
                waiting += filter(None, [self._session.folder.text_of_script(name)])

    def _doubt(self) -> None:
        if self._position not in self.doubts[-20:]:
            self.doubts.append(self._position)


def _read(reader: Evaluator, code: Code, statement: Statement, endings: list[str | None]) -> None:
    """Read one statement of a script, and note whether it ends that script."""
    endings.append(reader.read(code, [statement]))
