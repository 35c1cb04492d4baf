"""A model's sizes, steady state, residuals and eigenvalues, whether or not it has a solution."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Complex

from pfjax.dsge.eigenvalues import Pencil
from pfjax.dsge.explanations import model_fault, parameter_fault
from pfjax.dsge.solve import require_dsge
from pfjax.results import Result
from pfjax.statespace.model import Model, Params


@dataclasses.dataclass(frozen=True, eq=False)
class ModelCheck(Result):
    """What `check` finds in a model.

    Attributes:
        name: The model's name.
        sizes: The numbers of its variables, states, shocks, observables and parameters.
        steady_state: Each variable's steady state. If there is none, it is the nearest point found.
        residuals: Each equation's residual at that point.
        eigenvalues: The generalised eigenvalues of the linearised model, by rising modulus. There
            are none if the model cannot be linearised or is singular.
        unstable: The number of eigenvalues above 1 in modulus.
        forward: The number of forward-looking variables. A unique stable solution needs it to
            equal `unstable` (Blanchard and Kahn, 1980).
        problem: Why there is no unique stable solution, and what to try; or else None.
        nonstationary: The variables with a unit root. They rule out the stationary start.
        notes: The verdict on a model that solves, and anything that would stop its estimation.
        skipped: The place and the text of each statement of the file that was not acted on.
        long_names: The variables' long names, where the file gives them.
    """

    name: str
    sizes: dict[str, int]
    steady_state: pd.Series
    residuals: pd.Series
    eigenvalues: Complex[np.ndarray, " roots"]
    unstable: int
    forward: int
    problem: str | None
    nonstationary: tuple[str, ...]
    notes: tuple[str, ...]
    skipped: tuple[tuple[str, str], ...]
    long_names: Mapping[str, str]

    @property
    def problems(self) -> tuple[str, ...]:
        return (self.problem,) if self.problem else ()

    def to_frame(self) -> pd.DataFrame:
        """Return the steady state by variable, with the long names if there are any."""
        table = self.steady_state.rename_axis("variable").to_frame("value")
        if any(long_names := [self.long_names.get(name, "") for name in table.index]):
            table["long name"] = long_names
        return table

    def _title(self) -> str:
        return f"{self.name}: " + ", ".join(f"{name} {n}" for name, n in self.sizes.items())

    def __repr__(self) -> str:
        return "\n".join([self._title(), self.to_frame().to_string(), *self.remarks()])


def check_model(model: Model, params: Params | None = None) -> ModelCheck:
    """Find a model's steady state and eigenvalues with NumPy and SciPy, so nothing is compiled."""
    model = require_dsge(model, "A check")
    structure, system = model.structure, model.structure.system
    point = {name: float(value) for name, value in model.complete(params).items()}
    steady = structure.steady_on_host(point)
    problem = parameter_fault(structure, point) or model_fault(structure, steady, start=False)
    eigenvalues, unstable, wandering = np.zeros(0, complex), 0, []
    (jacobian,) = system.derivatives(1).on_host(steady.inputs)
    if steady.found and np.isfinite(jacobian).all():
        pencil = Pencil(system, jacobian)
        if not len(pencil.collinear()[0]):
            eigenvalues, unstable = pencil.eigenvalues, pencil.unstable
            wandering = [system.names[i] for i in pencil.nonstationary()]
    nonstationary = tuple(name for name in wandering if name in model.variables)
    verdict = (
        f"There is a unique stable solution (Blanchard-Kahn): {unstable} eigenvalue(s) above 1 in "
        f"modulus, for {len(system.forward)} forward-looking variable(s)."
    )
    residuals, _ = structure.steady_state.static.check.on_host(steady.inputs)
    return ModelCheck(
        name=model.description.name,
        sizes={
            "variables": len(model.variables),
            "auxiliary variables": len(system.equations.auxiliaries),
            "states": len(system.lagged),
            "forward-looking variables": len(system.forward),
            "shocks": len(model.shocks),
            "observables": len(model.observables),
            "parameters": len(point),
        },
        steady_state=pd.Series(steady.values[: len(model.variables)], model.variables),
        residuals=pd.Series(residuals, system.labels),
        eigenvalues=eigenvalues,
        unstable=unstable,
        forward=len(system.forward),
        problem=problem and f"{model.description.name}: {problem}",
        nonstationary=nonstationary,
        notes=() if problem else (verdict, *_obstacles(model, point, nonstationary)),
        skipped=getattr(model.source, "skipped", ()),
        long_names=getattr(model.source, "long_names", {}),
    )


def _obstacles(model: Model, point: dict[str, float], nonstationary: tuple[str, ...]) -> list[str]:
    """List what would stop the estimation of a model that has a solution."""
    found, observables = [], model.observables
    if nonstationary:
        names = ", ".join(nonstationary)
        found.append(f"These have a unit root: {names}. Estimate with --init diffuse.")
    sources = sum(point.get(f"stderr_{name}", 0) != 0 for name in (*model.shocks, *observables))
    if not observables:
        found.append("To estimate the model, name its observed variables with `varobs`.")
    elif sources < len(observables):
        found.append(
            f"The likelihood is singular: {len(observables)} observables, but only {sources} "
            "shocks and measurement errors with a variance. Add some, or observe fewer series."
        )
    return found
