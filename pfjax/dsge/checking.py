"""A model's sizes, steady state, residuals and eigenvalues, whether or not it has a solution."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Complex

from pfjax.dsge.eigenvalues import Pencil
from pfjax.dsge.explanations import model_fault, parameter_fault
from pfjax.dsge.solve import require_dsge
from pfjax.statespace.model import Model, Params


@dataclasses.dataclass(frozen=True, eq=False)
class ModelCheck:
    sizes: dict[str, int]
    # The nearest miss, if there is no steady state.
    steady_state: pd.Series
    residuals: pd.Series
    # By modulus. There are none unless the model can be linearised and is not singular.
    eigenvalues: Complex[np.ndarray, " roots"]
    # A unique stable solution has as many unstable eigenvalues as forward-looking variables.
    unstable: int
    forward: int
    # Why there is no unique stable solution, and what to try.
    problem: str | None
    # The variables with a unit root. They rule out the stationary start, not the solution.
    nonstationary: tuple[str, ...]


def check_model(model: Model, params: Params | None = None) -> ModelCheck:
    """It runs in NumPy and SciPy, so nothing is compiled."""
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
    return ModelCheck(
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
        residuals=pd.Series(
            structure.steady_state.static.check.on_host(steady.inputs)[0], system.labels
        ),
        eigenvalues=eigenvalues,
        unstable=unstable,
        forward=len(system.forward),
        problem=problem and f"{model.description.name}: {problem}",
        nonstationary=tuple(name for name in wandering if name in model.variables),
    )
