"""Works out, without running them, what a file's MATLAB lines do to the model's values.

Scalar arithmetic, `set_param_value`, `load` and conditions on known numbers are followed. A value
that any other statement sets becomes unknown. Code whose effect cannot be told leads to a warning.
"""

import dataclasses
import math
import re

from pfjax.errors import ModelError
from pfjax.modfile.folder import WRITES_MODEL, Folder
from pfjax.modfile.matlab import text as matlab_text
from pfjax.modfile.matlab.control_flow import ControlFlow
from pfjax.modfile.semantics.names import Written
from pfjax.modfile.semantics.workspace import Key, Value, Workspace, derived
from pfjax.modfile.source import shorten
from pfjax.modfile.syntax.parser import Piece, parse

_SETTER = re.compile(r"""set_(param|shock_stderr)_value\s*\(\s*['"](\w+)['"]\s*,(.*)\)""", re.S)
_ELEMENT = re.compile(r"M_\.params\s*\((.*)\)", re.S)
_BY_NAME = re.compile(r"\s*str(?:match|cmp)\(\s*'(\w+)'\s*,\s*M_\.param_names\s*(,\s*'exact')?\)")
_SETTINGS = re.compile(
    r"options_\.(order|loglinear|logdata|lik_init|diffuse_filter|presample|prefilter|first_obs|"
    r"nobs|datafile|mode_file)\b|oo_\.(exo_)?steady_state\b|estim_params_|bayestopt_"
)
_SHADOWED = (
    "where {name} is a MATLAB variable. As in Dynare, the parameter {name!r} keeps its value. To "
    "set it, start a line with its name."
)
_PATH = r"[A-Za-z_]\w*(?:\.\w+)*"


class MatlabEffects:
    """Applies a file's MATLAB lines to the workspace, as far as their effects are certain.

    Attributes:
        flow: The conditions and loops that are open.
        doubts: The positions of the statements that could have changed any value.
        remarks: The position of each statement that deserves a warning, and that warning's end.
        open_brackets: The brackets that the line before left open, as in a matrix of several rows.
    """

    def __init__(self, workspace: Workspace, folder: Folder) -> None:
        self._workspace, self._names, self._folder = workspace, workspace.names, folder
        self.flow = ControlFlow(workspace, self._evaluate)
        self.doubts: list[int] = []
        self.remarks: list[tuple[int, str]] = []
        self.open_brackets = 0
        # The fields of each structure, such as `par.alpha` for `par`.
        self._fields: dict[str, set[str]] = {}

    def read(self, line: Piece) -> bool:
        """Apply a line, and tell whether it did nothing but give MATLAB variables known values."""
        continued = self.open_brackets > 0
        statements, self.open_brackets = matlab_text.split(line, self.open_brackets)
        plain = [self._statement(statement) for statement in statements[continued:]]
        return all(plain) and not continued

    def _statement(self, statement: Piece) -> bool:
        while (rest := self.flow.control(statement)) is not None:
            statement = rest
        if not (statement.text and self.flow.reached):
            return False
        text, position = statement
        code = matlab_text.without_strings(text)
        called = re.findall(r"[A-Za-z]\w*", code)
        indirect = re.search(r"\b(f?eval\w*|set_param_value|set_shock_stderr_value)\b", code)
        if (setter := _SETTER.fullmatch(text)) and setter[2] in self._names:
            value = self._evaluate(Piece(setter[3], position + setter.start(3)))
            self._set_in_model(setter[1] == "param", setter[2], value, position)
        elif any(map(self._folder.sets_values, called)):
            self._forget(self._parameters(), statement)
            self.doubts.append(position)
        elif indirect and WRITES_MODEL.search(text):
            self._forget(self._parameters() if "param" in text else self._variances(), statement)
        elif equals := matlab_text.assignment_sign(code):
            return self._assign(text[:equals].strip(), statement.after(equals + 1), statement)
        elif not (self._load(statement, "") or self._only_shows(code)):
            self.doubts.append(position)
        return False

    def _only_shows(self, code: str) -> bool:
        """Tell whether a statement only displays, plots or saves something."""
        word = re.match(r"[A-Za-z]\w*", code)
        return (
            word is None
            or word[0] in matlab_text.HARMLESS | {"M_", "oo_", "options_"}
            or ("helper", word[0]) in self._workspace.values
        )

    def _assign(self, target: str, right: Piece, statement: Piece) -> bool:
        position = statement.position
        if element := _ELEMENT.fullmatch(target):
            if name := self._parameter_at(Piece(element[1], position + element.start(1))):
                self._set_in_model(True, name, self._evaluate(right), position)
                return False
        elif _SETTINGS.match(target):
            self.remarks.append((position, "so the setting that it makes has no effect."))
            return False
        elif re.fullmatch(_PATH, target) and not re.match(r"(M_|oo_|options_)(\.|$)", target):
            value = self._evaluate(right)
            self._forget([("helper", field) for field in self._fields.get(target, ())], statement)
            self._set_helper(target, value)
            self._load(Piece(right.text.strip(), position), f"{target}.")
            if self._names.kind(target) == "parameter":
                self.remarks.append((position, _SHADOWED.format(name=target)))
            return not value.problem
        for name in re.findall(_PATH, target)[: None if target.startswith("[") else 1]:
            self._forget(self._keys_under(name), statement)
            self.doubts += [position] if name == "M_" else []
        return False

    def _set_helper(self, name: str, value: Value) -> None:
        self._workspace.set(("helper", name), value)
        for dot in re.finditer(r"\.", name[:200]):
            self._fields.setdefault(name[: dot.start()], set()).add(name)

    def _load(self, statement: Piece, prefix: str) -> bool:
        """Take a .mat file's numbers as MATLAB variables. Tell whether that is all it does."""
        arguments, at = matlab_text.load_arguments(statement.text), statement.position
        try:
            saved = self._folder.vectors(arguments[0]) if arguments else None
        except ModelError:
            return False
        for name in arguments[1:] or saved or ():
            if items := (saved or {}).get(name) if name != "parameter_names" else None:
                value = dataclasses.replace(_numbers(items, at), via=at)
            else:
                value = self._workspace.unknown(at, f"{name} is loaded, but is not a number.")
            self._set_helper(prefix + name, value)
        return saved is not None and "M_" not in (arguments[1:] or saved)

    def _keys_under(self, name: str) -> list[Key]:
        """List the values that an assignment to `name`, or to a part of it, could change."""
        if name == "M_.params":
            return self._parameters()
        if name in ("M_.Sigma_e", "M_.Correlation_matrix"):
            return self._variances()
        if name in ("M_.H", "M_.Correlation_matrix_ME"):
            return [("variance", variable) for variable in self._names.of("variable")]
        return [("helper", one) for one in (name, *self._fields.get(name, ()))]

    def _set_in_model(self, is_parameter: bool, name: str, value: Value, position: int) -> None:
        if value.items is not None:
            value = self._workspace.unknown(position, "it is given a vector.")
        value = dataclasses.replace(value, via=position)
        if is_parameter:
            self._workspace.set(("parameter", name), value)
        else:
            variance = value.number * value.number
            self._workspace.set(("variance", name), derived(variance, position, [value]))

    def _parameter_at(self, index: Piece) -> str | None:
        """Find the parameter that `M_.params(index)` means, or return None."""
        parameters = self._names.of("parameter")
        if named := _BY_NAME.fullmatch(index.text):
            return named[1] if named[1] in parameters else None
        number = self._evaluate(index).number
        return parameters[int(number) - 1] if number in range(1, len(parameters) + 1) else None

    def _parameters(self) -> list[Key]:
        return [("parameter", name) for name in self._names.of("parameter")]

    def _variances(self) -> list[Key]:
        return [("variance", name) for name in self._names.of("shock")]

    def _forget(self, keys: list[Key], statement: Piece) -> None:
        reason = f"`{shorten(statement.text)}` may set it, but MATLAB code is never run."
        self._workspace.forget(keys, statement.position, reason)

    def _evaluate(self, piece: Piece) -> Value:
        source, at = self._names.source, piece.position
        if items := matlab_text.vector(piece.text.strip()):
            return _numbers(items, at)
        try:
            syntax = parse(source, matlab_text.as_dynare(piece), "expression")
        except ModelError:
            return self._workspace.unknown(at, f"`{source.line(at)}` is MATLAB, never run.")
        return self._workspace.evaluate(Written(syntax, at), matlab=True)


def _numbers(items: list[float], position: int) -> Value:
    if len(items) == 1:
        return Value(items[0], position, since=position)
    return Value(math.nan, position, since=position, items=tuple(items))
