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
    """The steady state and the decision rules of a DSGE model, as `solve` returns them.

    Attributes:
        name: The model's name.
        steady_state: Each declared variable's deterministic steady state, in levels.
        params: Every parameter, with the values that the steady state sets.
        rules: The decision rules, with a column for each variable and a row for each term. The
            terms are products of the states' deviations from the steady state and of the shocks,
            and the row `constant` includes the correction for risk. A solution that is not a
            polynomial, as that of `FiniteElements`, is summarised by the first-order perturbation.
    """

    name: str
    steady_state: dict[str, float]
    params: dict[str, float]
    rules: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return the table `rules`."""
        return self.rules

    def _title(self) -> str:
        return f"Decision rules of {self.name}"

    def __repr__(self) -> str:
        # Rounding error would otherwise put whole columns in scientific notation.
        shown = self.rules.mask(self.rules.abs() < 1e-12, 0.0)
        table = shown.to_string(max_rows=40, max_cols=10, float_format="{:.6g}".format)
        return f"{self._title()}\n{table}"


def solve(model: Model, params: Params | None = None) -> Solution:
    """Compute the steady state and the decision rules of a DSGE model.

    A rule gives a variable today from the lagged states and today's shocks. At order 1 it is
    `x[t] = constant + G (x[t-1] - steady state) + H u[t]`, and higher orders add their products.

    Args:
        model: A model from `load_mod` or `from_equations`. Its solver sets the order.
        params: Values that replace the model's own.
    Returns:
        A `Solution`, with `steady_state`, `params` and the table `rules`.
    Raises:
        ModelError: With the cause, if there is no steady state or no unique stable solution.
    Example:
        >>> solution = pj.solve(pj.models.growth(solver=pj.Perturbation(order=1)), {"rho": 0.9})
        >>> solution.rules["z"].round(3).abs().to_dict()
        {'constant': 0.0, 'k(-1)': 0.0, 'z(-1)': 0.9, 'e': 1.0}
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
    """Return the model if it is a DSGE model, or else refuse it in the name of `verb`."""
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
