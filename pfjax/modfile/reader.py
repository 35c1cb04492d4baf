"""Goes through a file's statements in order, and collects what they say."""

import dataclasses
import difflib
import re

from pfjax.errors import ModelError
from pfjax.modfile.blocks import shocks, steady_state
from pfjax.modfile.blocks.estimated_params import EstimatedParams
from pfjax.modfile.blocks.estimation import Estimation
from pfjax.modfile.blocks.model import Entry, read_entry
from pfjax.modfile.folder import Folder
from pfjax.modfile.matlab.effects import MatlabEffects
from pfjax.modfile.semantics.names import Names, Written
from pfjax.modfile.semantics.trees import Trees
from pfjax.modfile.semantics.workspace import Key, Value, Workspace
from pfjax.modfile.source import Source
from pfjax.modfile.syntax import keywords
from pfjax.modfile.syntax.parser import parse_options
from pfjax.modfile.syntax.statements import Statement, statements

MAX_STATEMENTS = 30_000
_DOTTED_PRIOR = "pfjax does not support priors written as `name.prior(...)`. Use estimated_params."
_COMMON_KEYWORDS = (
    *("varexo", "varobs", "parameters", "model", "shocks", "initval", "stoch_simul", "estimation"),
    *("steady_state_model", "estimated_params", "predetermined_variables", "observation_trends"),
)


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """The values in force at a command or at the end of the file, and that position."""

    position: int
    values: dict[Key, Value]


class Reader:
    """The state of one pass through a file. `read` fills it, and `build_dsge` uses it.

    Args:
        source: The text to read.
        given: The values from `params=`, which replace the file's own.
        folder: The other files that the text may name.

    Attributes:
        entries: The equations and local variables of the model block, not yet translated.
        unit_roots: Whether the file has `unit_root_vars`, which asks for a diffuse start.
        unchecked: Whether the steady state is to be accepted without a check of its residuals.
        trends: The slope of each observable in `observation_trends`.
        first: The values at the first `stoch_simul`, `estimation` or `method_of_moments`.
        at_estimation: The values at the first `estimation`.
        skipped: The positions of the statements that were not acted on.
    """

    def __init__(self, source: Source, given: dict[str, float], folder: Folder) -> None:
        self.source, self.folder = source, folder
        self.names, self.trees = Names(source), Trees()
        self.workspace = Workspace(self.names, given)
        self.matlab = MatlabEffects(self.workspace, folder)
        self.entries: list[Entry] = []
        self.unit_roots = self.unchecked = False
        self.steady_blocks: list[Statement] = []
        self.observables: list[str] = []
        self.trends: dict[str, Written] = {}
        self.scales = shocks.DeclaredScales()
        self.estimated = EstimatedParams(self.workspace)
        self.estimation = Estimation(source)
        self.first: Snapshot | None = None
        self.at_estimation: Snapshot | None = None
        self.skipped: list[int] = []
        self.warnings: list[str] = []
        self._other_purposes: dict[str, tuple[int, str]] = {}
        self._homotopy: dict[Key, Value] = {}
        self._data_options: dict[str, str] = {}

    def read(self) -> None:
        """Read the whole file."""
        for count, statement in enumerate(statements(self.source, self.names)):
            if count >= MAX_STATEMENTS:
                message = f"the file passes the limit of {MAX_STATEMENTS:,} statements."
                raise self.source.error(statement.position, message)
            if statement.keyword == "matlab":
                self._matlab(statement)
                continue
            self.matlab.open_brackets = 0
            if not (self._structure(statement) or self._action(statement)):
                self.skipped.append(statement.position)
        for feature, (position, word) in self._other_purposes.items():
            if self.first is None:
                raise self.source.error(position, keywords.refusal(feature, word))
            self.warn(position, f"`{word}` is ignored: pfjax does not support {feature}.")

    @property
    def snapshot(self) -> Snapshot:
        """The values that the model takes: those at the first command, or else at the end."""
        return self.first or Snapshot(len(self.source.text), self.workspace.values)

    def warn(self, position: int, message: str) -> None:
        self.warnings.append(f"{self.source.place(position)}: {message}")

    def _matlab(self, statement: Statement) -> None:
        text, position = statement.head
        if re.match(r"(std|corr)\s*\([\w\s,]*\)\s*\.", text):
            raise self.source.error(position, _DOTTED_PRIOR)
        if not self.matlab.read(statement.head):
            self.skipped.append(position)
        if not self.first and (word := re.match(r"(\w{4,30})\b(?!\s*=)", text)):
            for near in difflib.get_close_matches(word[1].lower(), _COMMON_KEYWORDS, 1, 0.8):
                self.warn(position, f"`{word[1]}` is skipped as MATLAB. Did you mean `{near}`?")

    def _structure(self, statement: Statement) -> bool:
        """Act on a declaration or a model block, and tell whether the statement was one.

        Dynare's preprocessor reads these whatever MATLAB conditions surround them.
        """
        keyword, names = statement.keyword, self.names
        if keyword in keywords.REFUSED:
            message = keywords.refusal(keywords.REFUSED[keyword], keyword)
            raise self.source.error(statement.position, message)
        if keyword in keywords.DECLARATIONS:
            names.declare(statement)
        elif keyword == "change_type":
            names.change_type(statement)
        elif keyword == "predetermined_variables":
            for name in names.listed(statement, "variable"):
                names[name].predetermined = True
        elif keyword in ("model", "model_options"):
            # No option changes the equations, so only their syntax is checked.
            parse_options(self.source, statement.head)
            self.entries += [read_entry(entry, names) for entry in statement.entries]
        elif keyword == "steady_state_model":
            self.steady_blocks.append(statement)
        elif keyword == "varobs":
            for name in names.listed(statement, "variable"):
                if name in self.observables:
                    raise self.source.error(statement.position, f"varobs lists {name!r} twice.")
                self.observables.append(name)
        else:
            return keyword == "model_local_variable"
        return True

    def _action(self, statement: Statement) -> bool:
        """Act on a statement whose place in the file matters, and tell whether it counted."""
        keyword = statement.keyword
        if not self.matlab.flow.reached:
            return False
        if keyword in keywords.OTHER_PURPOSES:
            self._other_purpose(statement, keywords.OTHER_PURPOSES[keyword], keyword)
            return False
        if self.at_estimation is not None:
            return False
        if keyword in ("stoch_simul", "estimation", "method_of_moments"):
            return self._compute(statement)
        return self._set_values(statement)

    def _other_purpose(self, statement: Statement, feature: str, word: str) -> None:
        """Note a command for a task that pfjax lacks. `read` later refuses it or warns of it."""
        if word == "osr" and self.first is None:
            # It would replace the rule's parameters before the first stochastic command.
            raise self.source.error(statement.position, keywords.refusal(feature, word))
        self._other_purposes.setdefault(feature, (statement.position, word))

    def _compute(self, statement: Statement) -> bool:
        """Record the values at the first stochastic command and the first estimation."""
        is_first = self.first is None
        if not is_first and statement.keyword != "estimation":
            return False
        options = parse_options(self.source, statement.head)
        if "partial_information" in options:
            message = keywords.refusal("partial information", "partial_information")
            raise self.source.error(statement.position, message)
        now = Snapshot(statement.position, dict(self.workspace.values))
        self.first = self.first or now
        if statement.keyword == "estimation":
            self.at_estimation = now
            self.estimation = Estimation(self.source, now.position, self._data_options | options)
        return statement.keyword != "method_of_moments"

    def _set_values(self, statement: Statement) -> bool:
        """Act on a statement that sets values or prepares an estimation, or else return False."""
        workspace = self.workspace
        match statement.keyword:
            case "=":
                self._assign(statement)
            case "initval" | "endval":
                steady_state.read_levels(statement, workspace, self.trees)
            case "shocks":
                if shocks.read_shocks(statement, workspace):
                    self._other_purpose(statement, "perfect foresight", "periods ... values")
            case "sigma_e":
                shocks.read_matrix(statement, workspace)
            case "homotopy_setup":
                self._homotopy = steady_state.read_homotopy(statement, workspace)
            case "steady":
                self._steady(statement)
            case "load_params_and_steady_state":
                self._load_saved(statement)
            case keyword if keyword.startswith("estimated_params"):
                self.estimated.read(statement)
            case "heteroskedastic_shocks":
                self.scales.read(statement, workspace)
            case "observation_trends":
                for entry in statement.entries:
                    name, slope = self.names.assigned(entry, "variable", rule="trend")
                    self.trends[name] = slope
            case "unit_root_vars":
                self.unit_roots = self.unchecked = True
            case "data":
                given = parse_options(self.source, statement.head)
                self._data_options = {"datafile" if k == "file" else k: v for k, v in given.items()}
            case _:
                return False
        return True

    def _assign(self, statement: Statement) -> None:
        if re.match(r"\w+\s*\.\s*[A-Za-z]", statement.head.text):
            raise self.source.error(statement.position, _DOTTED_PRIOR)
        name, written = self.names.assigned(statement.head, "parameter")
        self.workspace.set_parameter(name, self.workspace.evaluate(written))

    def _steady(self, statement: Statement) -> None:
        """Carry out `steady`: end any homotopy, and evaluate the `steady_state_model` block."""
        if self.first is None:
            self.unchecked |= "nocheck" in parse_options(self.source, statement.head)
        for key, value in self._homotopy.items():
            self.workspace.set(key, value)
        levels = {k[1]: v.number for k, v in self.workspace.values.items() if k[0] == "level"}
        try:
            closed = steady_state.closed_form(self.steady_blocks, self.names, self.trees, levels)
        except ModelError:
            # `steady_state=` may replace the block. If not, its fault is raised later.
            closed = ()
        steady_state.run_steady(closed, self.workspace, statement.position)

    def _load_saved(self, statement: Statement) -> None:
        """Carry out `load_params_and_steady_state`."""
        at = statement.position
        file = statement.head.text.strip().strip("()").strip().strip("'\"")
        try:
            words = self.folder.text(file).split()
            saved = dict(zip(words[::2], map(float, words[1::2]), strict=True))
        except ValueError:
            message = f"each line of {file} must be a name and a number."
            raise self.source.error(at, message) from None
        except ModelError as error:
            raise self.source.error(at, str(error)) from None
        for name in (name for name in saved if name in self.names):
            self.workspace.set(self.workspace.key(name), Value(saved[name], at, since=at))
