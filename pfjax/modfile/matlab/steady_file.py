"""Turns `NAME_steadystate.m` into a closed form, which is compiled and has derivatives.

The file is read once, with a formula standing for each parameter. What it returns is then a formula
too, apart from the roots that `fsolve` and its kin find.
"""

import math
from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple

from pfjax.dsge.symbolic.equations import Assignment, Rejection, Root, Step
from pfjax.dsge.symbolic.expressions import Call, Expression, Number, Symbol
from pfjax.errors import ModelError
from pfjax.matlab import terms, values
from pfjax.matlab.errors import MatlabError
from pfjax.matlab.evaluator import UNSET, Evaluator
from pfjax.matlab.library.containers import fields
from pfjax.matlab.roots import Equations
from pfjax.matlab.terms import Scalar, Term
from pfjax.modfile.matlab.session import Session, why_lost
from pfjax.modfile.semantics.workspace import Key

_MOMENTS = "Sigma_e", "H", "Correlation_matrix", "Correlation_matrix_ME"
_ADVICE = (
    "pfjax reads MATLAB and never runs it, so it knows only a subset. Rewrite that line, move the "
    "formulas to a steady_state_model block, or pass a Python function as `steady_state=`."
)


class _Outcome(NamedTuple):
    """What the file returns, by the key of each variable's level and of each parameter."""

    values: dict[Key, Scalar]
    reader: Evaluator


class SteadyFile:
    """The steady-state file beside a model.

    Attributes:
        name: Its name without the suffix.
        text: Its text, or None if there is no such file.
    """

    def __init__(self, session: Session) -> None:
        self._session, self._names = session, session.workspace.names
        self.name = f"{session.folder.model}_steadystate"
        self.text = session.folder.text_of_script(self.name)

    def _call(self, reader: Evaluator, params: Callable[[Any], Any]) -> _Outcome:
        """Call it as Dynare does. `params` makes the vector of parameters from their values."""
        code, shared = reader.file(self.name), reader.state.globals
        if code is None or code.body or not code.functions:
            raise MatlabError("it must begin with `function`")
        function = code.main
        variances = values.Unknown("a steady state may not depend on the shocks' variances")
        model = shared["M_"] | dict.fromkeys(_MOMENTS, variances)
        model = shared["M_"] = model | {"params": params(model["params"])}
        levels = [shared["oo_"][field] for field in ("steady_state", "exo_steady_state")]
        # A guess that is not known is at worst a bad one.
        guess = values.column(0.0 if isinstance(x, Term) else x for x in levels[0].flat)
        arguments = [guess, levels[1], model, shared["options_"]][: len(function.inputs)]
        # Dynare up to 4.5 passed two arguments, and read the parameters back from `M_`.
        count = min(len(function.outputs), 3 if function.inputs[2:] else 2)
        flag = function.outputs[count - 1] if count > 1 else ""
        found = reader.call_function(code, function, arguments, count, flag)
        if not found:
            raise MatlabError("it returns nothing")
        after = fields(reader.state.globals["M_"])
        if any(after.get(field) is not variances for field in _MOMENTS):
            raise MatlabError(
                "a steady-state file that sets the shocks' variances is not supported"
            )
        if flag and found[-1] is not UNSET:
            reader.reject(reader.truth(found[-1]), f"{code.name} sets `{flag}` to report a failure")
        returned = {"level": found[0], "parameter": found[1] if count == 3 else after["params"]}
        result: dict[Key, Scalar] = {}
        for kind, declared in ("level", "variable"), ("parameter", "parameter"):
            names, entries = self._names.of(declared), values.numbers(returned[kind]).ravel("F")
            if len(entries) < len(names):
                raise MatlabError(f"it returns {len(entries)} values for {len(names)} {declared}s")
            result |= {(kind, name): x for name, x in zip(names, entries.tolist(), strict=False)}
        return _Outcome(result, reader)

    def run(self, position: int) -> None:
        """Store the steady state at the present values, as a command such as `steady` does."""
        session, workspace = self._session, self._session.workspace
        reader = session.new_evaluator()
        reader.budget = session.evaluator.budget
        try:
            with reader.reading():
                found = self._call(reader, lambda present: present).values
        except MatlabError as error:
            reason = f"it needs the steady state, but {self.name}.m cannot be read: {error.reason}."
            workspace.doubt_levels(position, reason)
            return
        for key, number in found.items():
            value, old = session.value(values.scalar(number), position), workspace.values.get(key)
            unchanged = old and (old.problem, old.number) == (value.problem, value.number)
            if not (unchanged or (old and old.problem and value.problem) or number != number):
                workspace.set(key, value)

    def closed_form(self, at: Mapping[str, float], estimated: Container[str]) -> tuple[Step, ...]:
        """Translate the file.

        Args:
            at: The parameters' own values. Roots are first sought there.
            estimated: The parameters that may not decide an index or the length of a loop.
        """
        leaves = {
            name: Term("parameter", (), at.get(name, math.nan), name in estimated, name)
            for name in self._names.of("parameter")
        }
        reader = self._session.new_evaluator()
        try:
            with reader.reading():
                outcome = self._call(reader, lambda _: values.column(leaves.values()))
            changed = {key: x for key, x in outcome.values.items() if x is not leaves.get(key[1])}
            return _steps(outcome._replace(values=changed))
        except MatlabError as error:
            error.file = error.file or f"{self.name}.m"
            raise ModelError(f"{str(error).rstrip('.')}. {_ADVICE}") from None


def _steps(outcome: _Outcome) -> tuple[Step, ...]:
    """Write the formulas as the steps of a closed form, with only the roots that they need."""
    rejections = [one for one in outcome.reader.rejections if one.condition != 0]
    wanted = [*outcome.values.values(), *(one.condition for one in rejections)]
    used = set(terms.reachable(wanted))
    solved: list[Equations] = []
    for equations in reversed(outcome.reader.equations):
        if not used.isdisjoint(equations.solution):
            solved.insert(0, equations)
            used.update(terms.reachable([*equations.residuals, equations.path]))
    if problem := why_lost(*used):
        raise MatlabError(f"it needs a value that is not known. {problem}")

    # Locals keep the parameters' own values, while the file's results replace them.
    trees: dict[Any, Expression] = {}
    steps: list[Step] = []
    for number, equations in enumerate(solved):
        for place, pair in enumerate(zip(equations.unknowns, equations.solution, strict=True)):
            trees |= dict.fromkeys(pair, Symbol("local", f"root {number} {place}"))

    def tree(x: Scalar) -> Expression:
        return trees[x] if isinstance(x, Term) else Number(float(x))

    for term in sorted(used - trees.keys(), key=lambda term: term.serial):
        if term.arguments:
            trees[term] = Call(term.operation, tuple(map(tree, term.arguments)))
        elif term.operation == "parameter":
            trees[term] = local = Symbol("local", f"own {term.label}")
            steps.append(Assignment(local, Symbol("parameter", term.label)))
        else:
            raise MatlabError(
                "a value from within the function that `fsolve` calls is used after it"
            )
    for one in solved:
        targets: Any = tuple(map(tree, one.solution))
        residuals = tuple(map(tree, one.residuals))
        steps.append(Root(targets, residuals, tuple(one.start), tree(one.path), one.place))
    steps += [Rejection(tree(one.condition), f"{one.reason}.") for one in rejections]
    for (kind, name), value in outcome.values.items():
        target = Symbol("variable" if kind == "level" else "parameter", name)
        steps.append(Assignment(target, tree(value)))
    return tuple(steps)
