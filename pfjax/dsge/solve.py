"""`solve`: a model's steady state and decision rules at one parameter point."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array

from pfjax.dsge.model import DSGE
from pfjax.dsge.perturbation.polynomial import monomials
from pfjax.dsge.perturbation.pruning import layout_of
from pfjax.dsge.perturbation.solver import Perturbation
from pfjax.dsge.perturbation.space import PolynomialSpace
from pfjax.dsge.symbolic.system import System
from pfjax.errors import ModelError
from pfjax.results import Result
from pfjax.statespace.linear import LinearSpace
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
    status, inputs, coefficients = jax.device_get(_solve(model, point))
    if status != Status.OK:
        raise ModelError(model.explain(point, Status(int(status))))
    system, variables = model.economy.system, model.variables
    terms = _terms(system, _unpruned(model).order, model.description.volatilities)
    declared = system.equations.parameters
    final = dict(zip(declared, inputs[len(inputs) - len(declared) :], strict=True))
    rules = pd.DataFrame(coefficients, terms, variables)
    if not len(system.lagged):
        rules = rules[~terms.str.contains("(-1)", regex=False)]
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


def _unpruned(model: DSGE) -> Perturbation:
    """Pruning changes how a rule is iterated, not the rule."""
    order = model.solver.order if isinstance(model.solver, Perturbation) else 1
    return Perturbation(order, pruning=False)


@jax.jit
def _solve(model: DSGE, point: dict[str, Array]) -> tuple[Array, Array, Array]:
    # From this start a unit root is no obstacle.
    problem = model.economy.problem(point)._replace(init="steady_state")
    space = _unpruned(model).state_space(problem)
    if not isinstance(model.solver, Perturbation):
        status = model.solver.state_space(problem).status
    else:
        status = space.status
    if isinstance(space, LinearSpace):
        report = space.report
        blocks = [report.constant[:, None], report.state, report.shocks]
    else:
        assert isinstance(space, PolynomialSpace)
        blocks = [block.reshape(len(block), -1) for block in space.report.coefficients]
    return status, problem.steady.inputs, jnp.concatenate(blocks, axis=1).T


@functools.lru_cache(maxsize=16)
def _terms(system: System, order: int, volatile: tuple[str, ...]) -> pd.Index:
    """The names of the rows of `_solve`'s coefficients."""
    lags, shocks = [f"{name}(-1)" for name in system.names], system.equations.shocks
    if order == 1 or not system.groups:
        return pd.Index(["constant", *(lags[i] for i in system.states), *shocks])
    layout = layout_of(system, order, False, len(volatile))
    factors = [lags[system.states[slot.linear]] for slot in layout.slots]
    factors += [f"vol_{name}" for name in volatile]
    return pd.Index(
        "*".join([*(factors[i] for i in term), *(shocks[j] for j in power)]) or "constant"
        for degree, terms in enumerate(layout.basis.by_degree)
        for power in monomials(len(shocks), degree)
        for term in terms
    )
