"""Joins the MATLAB reader to the workspace, which it sees as variables and as Dynare's structures.

`M_`, `oo_` and `options_` are made when code looks at them. What the code changes in them goes back
to the workspace. A number that is not known is a "lost" term, so that its neighbours stay usable.
"""

import dataclasses
import functools
import itertools
import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pfjax.matlab import terms, values
from pfjax.matlab.errors import MatlabError
from pfjax.matlab.evaluator import Evaluator
from pfjax.matlab.library.containers import fields
from pfjax.matlab.library.operators import operate
from pfjax.matlab.parser import Code, Node, parse_expression
from pfjax.matlab.state import Frame, State
from pfjax.matlab.terms import Term
from pfjax.matlab.tokens import words
from pfjax.matlab.values import Unknown, scalar
from pfjax.modfile.folder import Folder
from pfjax.modfile.semantics.workspace import Key, Value, Workspace, derived
from pfjax.modfile.syntax.keywords import OPTIONS, REFUSED_OPTIONS
from pfjax.modfile.syntax.parser import Piece

STRUCTURES = "M_", "oo_", "options_"
# A field that Dynare has, and whose value pfjax does not follow.
_UNSET = Unknown("it is a field of Dynare's that pfjax does not know the value of")
_ZERO_OPTIONS = """ramsey_policy discretionary_policy debug noprint presample prefilter loglinear
    logdata diffuse_filter kalman_algo endogenous_prior"""
_OTHER_OPTIONS = "periods pruning TeX hp_filter simul"
_OPTIONS = {
    # The refused options are left out, since some are structures that code sets a field of.
    **dict.fromkeys(sorted(OPTIONS - REFUSED_OPTIONS.keys() | words(_OTHER_OPTIONS)), _UNSET),
    **dict.fromkeys(words(_ZERO_OPTIONS), scalar(0)),
    **dict.fromkeys(("first_obs", "nobs"), scalar(math.nan)),
    **dict.fromkeys(("instruments", "qz_criterium"), values.EMPTY),
    "lik_init": scalar(1),
    "solve_tolf": scalar(6e-6),
    "dynatol": {"f": scalar(1e-5), "x": scalar(1e-5)},
    "steady": {"maxit": scalar(50)},
    "steadystate": {"nocheck": scalar(0)},
}
_OTHER_SIZES = """dname eq_nbr nstatic npred nfwrd nboth nspred nsfwrd maximum_lag maximum_lead
    maximum_endo_lag maximum_endo_lead lead_lag_incidence"""


def lost(problem: str) -> Term:
    """Make a number that is not known, for the reason `problem`."""
    return Term("lost", (), math.nan, True, problem)


def why_lost(*numbers: Any) -> str:
    """Say why a term among those that make up `numbers` is not known, or else return ""."""
    leaves = (term for term in terms.reachable(numbers) if term.operation in ("lost", "root"))
    return next((term.label for term in leaves if term.label), "")


class _View(Mapping[str, Any]):
    """Variables that are made when they are first looked at."""

    def __init__(self, make: Callable[[str], Any], names: Callable[[], list[str]]) -> None:
        self._make, self._names = functools.cache(make), names

    def __getitem__(self, name: str) -> Any:
        if (value := self._make(name)) is None:
            raise KeyError(name)
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self._names())

    def __len__(self) -> int:
        return len(self._names())


class Session:
    """MATLAB's base workspace, as Dynare's driver would have it at the current point of a file.

    Args:
        workspace: The values, which it reads and sets.
        folder: The other files that code may name.
        observables: The list that `varobs` fills, which orders the matrix `M_.H`.
    """

    def __init__(self, workspace: Workspace, folder: Folder, observables: list[str]) -> None:
        self.workspace, self.folder, self._observables = workspace, folder, observables
        self._names, self._shared = workspace.names, set(STRUCTURES)
        self._read: list[Value] = []
        self.evaluator = self._started(Evaluator(folder))
        workspace.in_matlab = self.compute

    def new_evaluator(self) -> Evaluator:
        """Make a second reader, which starts from the present variables, files and folders."""
        reader = Evaluator(self.folder)
        reader.saved, reader.folders = dict(self.evaluator.saved), list(self.evaluator.folders)
        reader.lenient, reader.here = True, self.evaluator.here
        return self._started(reader)

    def _started(self, reader: Evaluator) -> Evaluator:
        reader.commands |= {
            "set_param_value": self._set_parameter,
            "set_shock_stderr_value": self._set_stderr,
            "get_param_by_name": self._get_parameter,
            "mode_and_variance_to_mean": _mean_from_mode,
        }
        self._restart(reader)
        return reader

    def _restart(self, reader: Evaluator) -> None:
        def names() -> list[str]:
            reader.budget.spend(cells=10 * len(self.workspace.values))
            return [key[1] for key in self.workspace.values if key[0] == "helper"]

        reader.base = _View(lambda name: self._variable(("helper", name)), names)
        shared: Any = _View(self._global, list)
        reader.state = State(ChainMap({}, reader.base), ChainMap({}, shared), 1.0)  # type: ignore[arg-type]
        reader.frame, reader.has_read_files = Frame(Code("", [], {}), self._shared), False
        reader.equations.clear()
        reader.rejections.clear()
        self._read = []

    def _variable(self, key: Key) -> Any:
        if (value := self.workspace.values.get(key)) is None:
            return None
        self._read.append(value)
        return value.in_matlab

    def _global_key(self, name: str) -> Key:
        return "helper" if name in self._shared else "global", name

    def _global(self, name: str) -> Any:
        if name not in STRUCTURES:
            return self._variable(self._global_key(name))
        self.evaluator.budget.spend(cells=10 * len(self.workspace.values))
        stored = self.workspace.values.items()
        own = {key[2]: value.in_matlab for key, value in stored if key[:2] == ("field", name)}
        made = {field: self._array(keys) for field, keys in self._layouts(name).items()}
        return (
            (self._sizes() if name == "M_" else _OPTIONS if name == "options_" else {}) | own | made
        )

    def _sizes(self) -> dict[str, Any]:
        """Make the fields of `M_` that hold names and counts. There are no auxiliary variables."""
        found: dict[str, Any] = dict.fromkeys(words(_OTHER_SIZES), _UNSET)
        found |= {"fname": self.folder.model, "aux_vars": values.EMPTY}
        kinds = {"param": "parameter", "endo": "variable", "exo": "shock"}
        for prefix, kind in (kinds | {"exo_det": "deterministic"}).items():
            names = self._names.of(kind)
            found |= {f"{prefix}_names": values.cells(names), f"{prefix}_nbr": scalar(len(names))}
        return found | {"orig_endo_nbr": found["endo_nbr"]}

    def _layouts(self, structure: str) -> dict[str, list[list[Key]]]:
        """Give the key of each entry of a structure's arrays that are the model's own values."""
        of = self._names.of
        if structure == "oo_":
            kinds = {"steady_state": "variable", "exo_steady_state": "shock"}
            return {field: [[("level", n)] for n in of(kind)] for field, kind in kinds.items()}
        if structure != "M_":
            return {}
        self.evaluator.budget.spend(cells=len(of("shock")) ** 2 + len(self._observables) ** 2)
        return {
            "params": [[("parameter", name)] for name in of("parameter")],
            "Sigma_e": self._square("covariance", of("shock")),
            "Correlation_matrix": self._square("correlation", of("shock")),
            "H": self._square("covariance", self._observables),
            "Correlation_matrix_ME": self._square("correlation", self._observables),
        }

    def _square(self, kind: str, names: Sequence[str]) -> list[list[Key]]:
        own = "variance" if kind == "covariance" else "one"
        place = {name: self._names[name].position for name in names}.__getitem__
        return [
            [(own, a) if a == b else (kind, *sorted((a, b), key=place)) for b in names]
            for a in names
        ]

    def _array(self, keys: list[list[Key]]) -> np.ndarray:
        def entry(key: Key) -> Any:
            if (value := self.workspace.values.get(key)) is None:
                return {"parameter": math.nan, "one": 1.0}.get(key[0], 0.0)
            return lost(value.problem) if value.problem else value.number

        entries = values.column(entry(key) for row in keys for key in row)
        return entries.reshape(len(keys), -1 if keys else 1)

    def _place(self, kind: str, name: Any) -> np.ndarray:
        if values.text(name) not in (names := self._names.of(kind)):
            raise MatlabError(f"there is no {kind} {values.text(name)[:60]!r}")
        return scalar(names.index(values.text(name)) + 1)

    def _set_parameter(self, reader: Evaluator, count: int, name: Any, value: Any) -> list[Any]:
        """Set a parameter and, as Dynare does, the variable of that name."""
        place = self._place("parameter", name)
        if reader.frame.shared is self._shared:
            reader.store(values.text(name), value)
        else:
            reader.state.globals[f"base {values.text(name)}"] = value
        return _set_entry(reader, "params", [place], value)

    def _set_stderr(self, reader: Evaluator, count: int, name: Any, sd: Any) -> list[Any]:
        return _set_entry(reader, "Sigma_e", [self._place("shock", name)] * 2, operate("*", sd, sd))

    def _get_parameter(self, reader: Evaluator, count: int, name: Any) -> list[Any]:
        place = self._place("parameter", name)
        self._read.append(Value(0.0, 0, inputs=frozenset([values.text(name)])))
        return [values.selected(fields(reader.state.globals["M_"])["params"], [place])]

    def value(self, content: Any, position: int, parts: Sequence[Value] = ()) -> Value:
        """Turn one of MATLAB's values, computed from `parts`, into one of the workspace."""
        numeric = values.is_numeric(content)
        problem = content.reason if isinstance(content, Unknown) else ""
        if numeric and (found := terms.terms_in(content)):
            problem = why_lost(*found) or "It depends on a value that is not known."
        if problem:
            return Value(math.nan, position, problem=problem)
        single = numeric and content.size == 1
        value = derived(float(content.item()) if single else math.nan, position, parts)
        # A logical stays one, since it indexes otherwise than a number.
        kept = None if single and content.dtype != bool else content
        return dataclasses.replace(value, problem="", content=kept)

    def evaluate(self, piece: Piece) -> Value:
        """Compute a MATLAB expression, or return a value that says why it is unknown."""
        try:
            return self.compute(parse_expression(piece.text), piece.position)
        except MatlabError as error:
            return self.unknown(error, piece.position)

    def compute(self, node: Node, position: int) -> Value:
        self._restart(reader := self.evaluator)
        try:
            with reader.reading():
                value = self.value(reader.value(node), position, self._read)
        except MatlabError as error:
            return self.unknown(error, position)
        return dataclasses.replace(value, via=position) if reader.has_read_files else value

    def unknown(self, error: MatlabError, position: int) -> Value:
        """Make the value of a statement that cannot be read."""
        if any(value.problem == error.reason for value in self._read) or error.reason[-1:] == ".":
            return Value(math.nan, position, problem=error.reason)
        line, reason = self.workspace.source.line(position), error if error.file else error.reason
        return self.workspace.unknown(position, f"`{line}` cannot be read: {reason}.")

    def truth(self, value: Value) -> bool | None:
        """Say whether a condition holds, or return None if that is not known."""
        try:
            array = values.numbers(value.in_matlab)
        except MatlabError:
            return None
        return None if np.isnan(array).any() else bool(self.evaluator.truth(array))

    def matches(self, subject: Value, case: Value) -> bool | None:
        """Say whether a `switch` takes a case, or return None if that is not known."""
        try:
            with self.evaluator.reading():
                pair = (values.usable(one.in_matlab) for one in (subject, case))
                return bool(self.evaluator.matches(*pair))
        except MatlabError:
            return None

    def run(self, action: Callable[[Evaluator], Any], position: int, script: bool = False) -> bool:
        """Let `action` use the reader, keep what it changes, and tell whether it changed anything.

        If it raises a `MatlabError`, nothing changes. A `script` is code from another file.
        """
        self._restart(reader := self.evaluator)
        with reader.reading():
            action(reader)
            changes = list(self._changes(reader.state))
        parts = [derived(0.0, position, self._read)]
        for key, content in changes:
            value = self.value(content, position, parts)
            if script or reader.has_read_files or key[0] not in ("helper", "global", "field"):
                value = dataclasses.replace(value, via=position)
            self.workspace.set(key, None if content is None else value)
        return bool(changes)

    def _changes(self, state: State) -> Iterator[tuple[Key, Any]]:
        for name, content in state.variables.maps[0].items():
            yield ("helper", name), content
        for name, content in state.globals.maps[0].items():
            if name in STRUCTURES:
                yield from self._changed_fields(name, state.globals.maps[1][name], content)
            elif name.startswith("base "):
                yield ("helper", name.removeprefix("base ")), content
            else:
                yield self._global_key(name), content

    def _changed_fields(
        self, name: str, old: dict[str, Any], new: Any
    ) -> Iterator[tuple[Key, Any]]:
        layouts = self._layouts(name)
        changed = dict.fromkeys([*old, *layouts], new) if isinstance(new, Unknown) else fields(new)
        yield from (
            (("field", name, field), None) for field in sorted(old.keys() - {*changed, *layouts})
        )
        for field, content in changed.items():
            if content is old.get(field):
                continue
            if field not in layouts:
                yield ("field", name, field), None if content is _UNSET else content
                continue
            keys = list(itertools.chain(*layouts[field]))
            if isinstance(content, Unknown):
                yield from ((key, content) for key in keys)
                continue
            entries = values.numbers(content).ravel()
            # Dynare's own steady state has auxiliary variables too, and its `H` may be a zero.
            if len(entries) != len(keys) and not (name == "oo_" or entries.tolist() in ([0], [1])):
                raise MatlabError(f"{name}.{field} gets {len(entries)} values, not {len(keys)}")
            for key, was, now in zip(keys, old[field].flat, entries, strict=False):
                if not (was is now or was == now or (was != was and now != now)):
                    yield key, scalar(now)


def _set_entry(reader: Evaluator, field: str, indices: list[Any], value: Any) -> list[Any]:
    model = fields(reader.state.globals["M_"])
    reader.state.globals["M_"] = model | {field: values.assigned(model[field], indices, value)}
    return []


def _mean_from_mode(reader: Evaluator, count: int, *arguments: Any) -> list[Any]:
    """Compute Dynare's `mode_and_variance_to_mean`, for a gamma prior with any lower bound."""
    mode, variance, shape, lower, *_ = (*(float(values.numbers(x).item()) for x in arguments), 0.0)
    if shape != 1 or not mode > lower:
        raise MatlabError("mode_and_variance_to_mean is supported only for a gamma prior")
    return [scalar((lower + mode + math.sqrt((mode - lower) ** 2 + 4 * variance)) / 2)]
