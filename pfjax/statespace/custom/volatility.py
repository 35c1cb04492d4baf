"""`VolatilityModel`: a user's own model that is linear and Gaussian given its log-variances."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from pfjax.errors import ModelError
from pfjax.linalg.covariance import covariance_root
from pfjax.statespace.custom.declarations import digest
from pfjax.statespace.custom.linear import (
    AXES,
    LinearModel,
    Matrices,
    float_array,
    require_matrices,
)
from pfjax.statespace.model import Description, Model
from pfjax.statespace.names import Point, distinct_names, require_known
from pfjax.statespace.shocks import ShockLaw
from pfjax.statespace.space import Affine
from pfjax.statespace.status import Status, first_failure
from pfjax.statespace.volatility_space import Process, Scaling, VolatilitySpace, volatility_space

_LINEAR = tuple(name for name in AXES if name not in ("state_cov", "shock_scale"))
_VECTORS = ("h_start", "h_start_sd", "h_intercept", "h_persistence", "h_sd")
_KNOWN = (*_LINEAR, "impact", *_VECTORS, "h_corr")


class VolatilityModel(Model):
    """A linear state space whose disturbances have stochastic variances and correlations.

        y[t]   = obs_intercept + design @ x[t] + impact @ u[t] + v[t],     v ~ N(0, obs_cov)
        x[t+1] = state_intercept + transition @ x[t] + selection @ u[t]
        h[t+1] = h_intercept + h_persistence * h[t] + h_sd * N(0, h_corr)

    A disturbance has the variance `exp(h[t])` of its log-variance, or one if it has none. `h[1]` is
    normal, with the mean `h_start` and independent errors of s.d. `h_start_sd`. With a diffuse
    start, the likelihood is conditional on the first observations, which pin that start down.
    Given `h` the model is linear and Gaussian, which `NAIS` and `RaoBlackwellised` exploit.

    The variables are the observables without `v`, the states, `h`, and each row of `h` in its
    natural unit: `sd_<name>` for a log-variance `<name>` or `h_<name>`, and `corr_<name>`.

    Args:
        matrices: From a dict of parameters to a dict of the matrices above, written in `jax.numpy`.
            It needs `design`, `transition` and `h_sd`. `selection` and `h_corr` default to the
            identity, `h_persistence` to one and the rest to zero. A matrix of the first two
            equations may have a first axis of dates.
        params: Each parameter's default value.
        observables, states, disturbances: The names of the rows of `y`, `x` and `u`.
        log_variances: The first rows of `h`: from each name to the disturbances that it scales.
        correlations: The last rows of `h`: from each name `l` to a list of `g` disturbances, or to
            several such lists. They have the correlation `(1 - exp(l) / (g - 1)) / (1 + exp(l))`.
        init: The law of `x[1]`, as in `LinearModel`. "stationary" takes the variances at `h_start`.
        priors: NumPyro distributions, by parameter.
        bounds: `(lower, upper)` limits in estimation, by parameter.
        name: What messages and reports call the model.
    Example:
        A random walk that is seen through noise, whose log-variance is a random walk too:

        >>> def matrices(p):
        ...     return {"design": 1.0, "impact": [1.0, 0.0], "transition": 1.0,
        ...             "selection": [0.0, p["sd_trend"]], "h_sd": p["sigma"]}
        >>> model = pj.VolatilityModel(
        ...     matrices, {"sd_trend": 0.2, "sigma": 0.1}, observables=["y"], states=["trend"],
        ...     disturbances=["noise", "step"], log_variances={"h_noise": "noise"}, init="diffuse"
        ... )
        >>> model.variables
        ('y', 'trend', 'h_noise', 'sd_noise')
    """

    has_components: ClassVar[bool] = True
    description: Description = eqx.field(static=True)
    matrices: Matrices = eqx.field(static=True)
    scaling: Scaling
    linear: LinearModel

    def __init__(
        self,
        matrices: Matrices,
        params: Mapping[str, float],
        *,
        observables: Sequence[str],
        states: Sequence[str],
        disturbances: Sequence[str],
        log_variances: Mapping[str, str | Sequence[str]],
        correlations: Mapping[str, Sequence[Any]] | None = None,
        init: str | Mapping[str, str] = "stationary",
        priors: Mapping[str, Any] | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        name: str = "the volatility model",
    ) -> None:
        if not callable(matrices):
            raise ModelError(
                "VolatilityModel takes a function from the parameters to the matrices."
            )
        correlations = {} if correlations is None else correlations
        self.matrices = matrices
        disturbances = distinct_names("disturbances", disturbances)
        self.scaling = _read_scaling(disturbances, log_variances, correlations)
        self.linear = LinearModel(
            partial(_at_first_volatility, matrices, self.scaling),
            params,
            observables=observables,
            states=states,
            disturbances=disturbances,
            init=init,
            timing="next",
            priors=priors,
            bounds=bounds,
            name=name,
        )
        inner, latent = self.linear.description, (*log_variances, *correlations)
        natural = [f"sd_{one.removeprefix('h_')}" for one in log_variances]
        natural += [f"corr_{one.removeprefix('l_')}" for one in correlations]
        series = (*inner.observables, *inner.variables, *latent, *natural)
        variables = distinct_names("The series", series)
        shocks = distinct_names("The shocks", (*inner.shocks, *(f"zeta_{one}" for one in latent)))
        self.description = dataclasses.replace(
            inner, variables=variables, shocks=shocks, fingerprint=self._fingerprint()
        )

    def state_space(self, params: Point) -> VolatilitySpace:
        given, constant = self.matrices(dict(params)), self.linear.state_space(params)
        process, impact = _process(given, self.scaling), self._impact(given)
        measurement = dataclasses.replace(constant.measurement, shocks=impact)
        passed = jnp.stack(list(self._checks(given).values())).all()
        status = constant.status
        linear = dataclasses.replace(
            constant,
            measurement=measurement,
            report=_with_states(measurement),
            shocks=ShockLaw(jnp.eye(impact.shape[-1])),
            status=first_failure((passed, Status.BAD_PARAMETER), (status == Status.OK, status)),
        )
        return volatility_space(linear, process, self.scaling)

    def explain(self, params: Point, status: Status) -> str:
        for fault, passed in self._checks(self.matrices(dict(params))).items():
            if not passed:
                return f"{self.description.name}: {fault}. Bound the parameters that enter it."
        return self.linear.explain(params, status)

    def _impact(self, given: Mapping[str, Any]) -> Array:
        shape = len(self.linear.observables), len(self.linear.shocks)
        impact = jnp.atleast_2d(float_array("impact", given.get("impact", np.zeros(shape))))
        if impact.shape[-2:] != shape or impact.ndim > 3:
            raise ModelError(
                f"The matrix 'impact' has the shape {impact.shape}, but needs {shape}: observables "
                "by disturbances. If it varies over time, put the axis of dates first."
            )
        return impact

    def _checks(self, given: Mapping[str, Any]) -> dict[str, Bool[Array, ""]]:
        """Check the matrices that `LinearModel` does not see, as its own `_checks` does."""
        law = jax.lax.stop_gradient(_law(given, self.scaling) | {"impact": self._impact(given)})
        checks = {f"{name} is not finite": jnp.isfinite(one).all() for name, one in law.items()}
        root, corr = covariance_root(law["h_corr"]), law["h_corr"]
        error = jnp.max(jnp.abs(root @ root.T - corr)) + jnp.max(jnp.abs(jnp.diagonal(corr) - 1))
        return checks | {
            "an entry of h_sd (a sigma) is negative": jnp.all(law["h_sd"] >= 0),
            "an entry of h_start_sd is negative": jnp.all(law["h_start_sd"] >= 0),
            "h_corr is not a correlation matrix (as when |rho| > 1)": error < 1e-6,
        }

    def _fingerprint(self) -> str:
        def own(params: dict[str, Array]) -> Any:
            given = self.matrices(params)
            return _law(given, self.scaling), self._impact(given)

        program = digest(jax.make_jaxpr(own)(self.linear.params))
        parts = self.linear.description.fingerprint, repr(self.scaling), program
        return hashlib.sha256("".join(parts).encode()).hexdigest()


def _at_first_volatility(
    matrices: Matrices, scaling: Scaling, params: dict[str, Array]
) -> dict[str, Any]:
    """Convert the user's matrices to those of a `LinearModel` with `h` fixed at `h_start`."""
    given = matrices(params)
    if not isinstance(given, Mapping):
        raise ModelError("The function of a VolatilityModel must return a dict of matrices.")
    require_matrices("VolatilityModel", given, _KNOWN, ("design", "transition", "h_sd"))
    start = _law(given, scaling)["h_start"][:, None]
    root = scaling.shocks(jnp.eye(len(scaling.variance_rows)), start)
    return {name: given[name] for name in _LINEAR if name in given} | {"state_cov": root @ root.T}


def _law(given: Mapping[str, Any], scaling: Scaling) -> dict[str, Array]:
    """Fill in the matrices of the equation of `h`. A number stands for a constant vector."""
    k = scaling.log_variances + len({row for row, _ in scaling.groups})
    defaults = dict.fromkeys(_VECTORS, 0.0) | {"h_persistence": 1.0}
    law = {name: float_array(name, given.get(name, default)) for name, default in defaults.items()}
    law = {name: jnp.full(k, one) if one.ndim == 0 else one for name, one in law.items()}
    law["h_corr"] = float_array("h_corr", given.get("h_corr", np.eye(k)))
    for name, array in law.items():
        shape = (k, k) if name == "h_corr" else (k,)
        if array.shape != shape:
            raise ModelError(
                f"The matrix {name!r} has the shape {array.shape}, but needs {shape}: a row for "
                "each name in log_variances, and then for each in correlations."
            )
    return law


def _process(given: Mapping[str, Any], scaling: Scaling) -> Process:
    law = _law(given, scaling)
    # The s.d. multiplies the root, so that it is smooth at zero.
    root = law["h_sd"][:, None] * covariance_root(law["h_corr"])
    start_root = jnp.diag(law["h_start_sd"])
    return Process(law["h_start"], start_root, law["h_intercept"], law["h_persistence"], root)


def _with_states(measurement: Affine) -> Affine:
    """Stack the observables' rows on rows that report the states themselves."""
    states = measurement.state.shape[-1]

    def above(top: Array, bottom: Array) -> Array:
        dates = top.shape[: top.ndim - bottom.ndim]
        return jnp.concatenate([top, jnp.broadcast_to(bottom, dates + bottom.shape)], -bottom.ndim)

    shocks = jnp.zeros((states, measurement.shocks.shape[-1]))
    return jax.tree.map(above, measurement, Affine(jnp.zeros(states), jnp.eye(states), shocks))


def _read_scaling(disturbances: tuple[str, ...], log_variances: Any, correlations: Any) -> Scaling:
    """Check which disturbances each row of `h` scales or correlates."""
    if not (isinstance(log_variances, Mapping) and isinstance(correlations, Mapping)):
        raise ModelError("log_variances and correlations are dicts, from a name to disturbances.")
    if not (log_variances or correlations):
        raise ModelError("With no log_variances and no correlations, use LinearModel.")
    scaled = [_positions(name, chosen, disturbances) for name, chosen in log_variances.items()]
    groups = []
    for row, (name, chosen) in enumerate(correlations.items(), len(scaled)):
        lists = [chosen] if all(isinstance(one, str) for one in _listed(chosen)) else chosen
        members = [_positions(name, one, disturbances) for one in lists]
        if len({len(one) for one in members}) > 1 or len(members[0]) < 2:
            raise ModelError(f"The groups of {name!r} need the same size, of at least two.")
        groups += [(row, one) for one in members]
    for role, sets in ("log-variance", scaled), ("correlation", [one for _, one in groups]):
        taken = [disturbances[position] for one in sets for position in one]
        if repeated := [name for name in taken if taken.count(name) > 1]:
            raise ModelError(f"The disturbance {repeated[0]!r} has more than one {role}.")
    row_of = {position: row for row, one in enumerate(scaled) for position in one}
    return Scaling(tuple(map(row_of.get, range(len(disturbances)))), tuple(groups))


def _listed(names: Any) -> tuple[Any, ...]:
    return tuple(names) if isinstance(names, Sequence) and not isinstance(names, str) else (names,)


def _positions(name: Any, chosen: Any, disturbances: tuple[str, ...]) -> tuple[int, ...]:
    if not isinstance(name, str) or not _listed(chosen):
        raise ModelError(f"{name!r} must be a name, with at least one disturbance.")
    require_known(_listed(chosen), disturbances, f"{name!r} names %r, which is no disturbance.")
    return tuple(disturbances.index(one) for one in _listed(chosen))
