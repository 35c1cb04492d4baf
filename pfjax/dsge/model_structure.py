"""All of a DSGE model that neither the solver nor the parameter point changes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from pfjax.dsge.solver import Problem
from pfjax.dsge.specification import NamedCovariance, Scales
from pfjax.dsge.steady_state.base import Steady, SteadyState
from pfjax.dsge.symbolic.program import Program
from pfjax.dsge.symbolic.system import System
from pfjax.statespace.shocks import ShockFeature, ShockLaw, with_features
from pfjax.statespace.status import Status, first_failure


@dataclasses.dataclass(frozen=True, eq=False)
class ModelStructure:
    """Compared by identity, so JAX can hold it static."""

    system: System
    steady_state: SteadyState
    shocks: NamedCovariance
    scales: Scales
    features: tuple[ShockFeature, ...]
    observed: Int[np.ndarray, " p"]
    errors: NamedCovariance
    # The observables' slopes, from the system's inputs.
    trends: Program | None
    trend_start: int
    init: str
    loglinear: bool
    # Text that differs if the equations, the observables, their trends or the known scales do.
    definition: str

    def declared(self, xp: Any, params: Mapping[str, Any]) -> Any:
        """The declared parameters as a vector. One with no value is one that nothing reads."""
        names = self.system.equations.parameters
        return xp.asarray([params.get(name, 0.0) for name in names], float)

    def steady_on_host(self, params: Mapping[str, Any]) -> Steady:
        return self.steady_state.on_host(self.declared(np, params))

    def problem(self, params: Mapping[str, Array]) -> Problem:
        declared = self.declared(jnp, params)
        steady = self.steady_state(declared)
        law, lawful = self._shock_law(params)
        error_cov, _, errors_lawful = self.errors(params)
        trend = None if self.trends is None else self.trends(steady.inputs)[0]
        offset = jnp.zeros(len(self.observed)) if trend is None else trend * self.trend_start
        levels = steady.values[: len(self.system.equations.variables)]
        status = first_failure(
            (jnp.isfinite(declared).all() & lawful & errors_lawful, Status.BAD_PARAMETER),
            (steady.found, Status.NO_STEADY_STATE),
            (not self.loglinear or jnp.all(levels > 0), Status.BAD_PARAMETER),
            (jnp.isfinite(offset).all(), Status.BAD_PARAMETER),
        )
        return Problem(
            system=self.system,
            steady=steady,
            shocks=law,
            init=self.init,
            loglinear=self.loglinear,
            observed=self.observed,
            offset=offset,
            trend=trend,
            error_cov=error_cov,
            status=status,
        )

    def _shock_law(self, params: Mapping[str, Array]) -> tuple[ShockLaw, Array]:
        _, root, valid = self.shocks(params)
        law = ShockLaw(root, scale=self.scales(params))
        stationary = self.init != "steady_state"
        law = with_features(law, self.features, self.shocks.names, params, stationary=stationary)
        return law, valid & law.valid & (law.scale is None or jnp.isfinite(law.scale).all())
