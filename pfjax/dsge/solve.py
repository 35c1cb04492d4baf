"""`solve`: a model's steady state and decision rules at one parameter point."""

import dataclasses

import jax
import pandas as pd
from jaxtyping import Array

from pfjax.dsge.model import DSGE
from pfjax.dsge.perturbation.solver import Perturbation
from pfjax.dsge.solver import DecisionRules
from pfjax.errors import ModelError
from pfjax.results import Result
from pfjax.statespace.model import Model, Params
from pfjax.statespace.status import Status


@dataclasses.dataclass(frozen=True, repr=False)
class Solution(Result):
    """A solved model.

    Attributes:
        steady_state: Each declared variable's deterministic steady state, in levels.
        params: Every parameter, with the values that the steady state sets.
        rules: The decision rules, with a column for each variable and a row for each term. The
            terms are products of the states' deviations from the steady state and of the shocks,
            and the row `constant` includes the correction for risk. The rules of a solver other
            than `Perturbation` are summarised by their first-order terms.
    """

    name: str
    steady_state: dict[str, float]
    params: dict[str, float]
    rules: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        return self.rules

    def _title(self) -> str:
        return f"Decision rules of {self.name}"

    def __repr__(self) -> str:
        # Rounding error would otherwise put whole columns in scientific notation.
        shown = self.rules.mask(self.rules.abs() < 1e-12, 0.0)
        table = shown.to_string(max_rows=40, max_cols=10, float_format="{:.6g}".format)
        return f"{self._title()}\n{table}"


def solve(model: Model, params: Params | None = None) -> Solution:
    """The steady state and the decision rules of a DSGE model.

    Raises a `ModelError` that gives the cause if there is no unique stable solution.
    """
    model = require_dsge(model, "solve")
    point = model.complete(params)
    if any(isinstance(value, jax.core.Tracer) for value in point.values()):
        raise ModelError(
            "solve returns tables, so it cannot be traced. Under jit, vmap or grad, use "
            "model.state_space(model.complete(params))."
        )
    inputs, found = jax.device_get(_solve(model, point))
    if found.status != Status.OK:
        raise ModelError(model.explain(point, Status(int(found.status))))
    system, variables = model.structure.system, model.variables
    declared = system.equations.parameters
    final = dict(zip(declared, inputs[len(inputs) - len(declared) :], strict=True))
    rules = pd.DataFrame(found.coefficients, found.terms, variables)
    if not len(system.lagged):
        rules = rules[~rules.index.str.contains("(-1)", regex=False)]
    return Solution(
        name=model.description.name,
        steady_state=dict(zip(variables, inputs.tolist(), strict=False)),
        params={name: float(final.get(name, value)) for name, value in point.items()},
        rules=rules,
    )


def require_dsge(model: Model, verb: str) -> DSGE:
    if not isinstance(model, DSGE):
        raise ModelError(
            f"{verb} takes a model of equilibrium conditions, such as load_mod(path) returns, "
            f"not {type(model).__name__}."
        )
    return model


@jax.jit
def _solve(model: DSGE, point: dict[str, Array]) -> tuple[Array, DecisionRules]:
    # From this start a unit root is no obstacle.
    problem = model.structure.problem(point)._replace(init="steady_state")
    rules = model.solver.decision_rules(problem)
    if rules is None:
        first = Perturbation(order=1).decision_rules(problem)
        assert first is not None
        rules = dataclasses.replace(first, status=model.solver.state_space(problem).status)
    return problem.steady.inputs, rules
