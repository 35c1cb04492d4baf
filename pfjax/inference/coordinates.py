"""The estimated parameters as one vector of unconstrained coordinates.

Limits on a vector, and the map between it and unconstrained coordinates.

A value is `lower + (upper - lower) * sigmoid(z)` between two limits, `lower + exp(z)` or
`upper - exp(-z)` beside one, and `z` itself with none. So it always rises with its coordinate.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pfjax.errors import ModelError, PfjaxError, suggest
from pfjax.statespace.model import Description, Model, Params

Vectors = Float[Array | np.ndarray, "*batch d"]


class Bounds(NamedTuple):
    """Its methods compute in NumPy if all their inputs are NumPy arrays, and else in JAX."""

    lower: Float[Any, " d"]
    upper: Float[Any, " d"]

    @property
    def bounded(self) -> Any:
        return (self.lower > -np.inf) | (self.upper < np.inf)

    def constrain(self, z: Vectors) -> Any:
        xp, below, above, lower, upper = self._parts(z)
        # Measured from the nearer limit, so that rounding never carries a value across it.
        share = xp.exp(-xp.logaddexp(0.0, xp.where(z < 0, -z, z)))
        between = xp.where(z < 0, lower + (upper - lower) * share, upper - (upper - lower) * share)
        gap = xp.exp(xp.where(below == above, 0.0, xp.where(below, z, -z)))
        return xp.select([below & above, below, above], [between, lower + gap, upper - gap], z)

    def unconstrain(self, values: Vectors) -> Any:
        xp, below, above, lower, upper = self._parts(values)
        from_lower = xp.log(xp.where(below, values - lower, 1.0))
        from_upper = xp.log(xp.where(above, upper - values, 1.0))
        return xp.where(below | above, from_lower - from_upper, values)

    def log_slopes(self, z: Vectors) -> Any:
        """The log of each value's derivative in its coordinate."""
        xp, below, above, lower, upper = self._parts(z)
        width = xp.where(below & above, upper - lower, 1.0)
        between = xp.log(width) - xp.logaddexp(0.0, z) - xp.logaddexp(0.0, -z)
        return xp.select([below & above, below, above], [between, z, -z], 0.0)

    def typical(self, values: np.ndarray) -> np.ndarray:
        """A large move of each value. Limits such as [0, 1e12] say nothing of its scale."""
        return np.minimum(self.upper - self.lower, np.maximum(1.0, np.abs(values)))

    def nearest(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each value's nearer limit, infinite if it has none, and the sign away from it."""
        low = values - self.lower <= self.upper - values
        return np.where(low, self.lower, self.upper), np.where(low, 1.0, -1.0)

    def inside(self, values: np.ndarray) -> np.ndarray:
        """The same values, but for those on a limit, which get finite coordinates."""
        limit, inward = self.nearest(values)
        return np.where(values == limit, values + 1e-12 * inward * self.typical(values), values)

    def _parts(self, array: Vectors) -> tuple[Any, Any, Any, Any, Any]:
        """Which limits exist, and the limits with zero for the rest, so no derivative is NaN."""
        xp: Any = np if all(isinstance(x, np.ndarray) for x in (array, self.lower)) else jnp
        below, above = xp.isfinite(self.lower), xp.isfinite(self.upper)
        return xp, below, above, xp.where(below, self.lower, 0.0), xp.where(above, self.upper, 0.0)


_NATURAL_LIMITS = {
    "stderr_": (0.0, math.inf),
    "corr_": (-1.0, 1.0),
    "vol_rho_": (-1.0, 1.0),
    "vol_sd_": (0.0, math.inf),
    "df_": (2.0, math.inf),
}
# As shares of a parameter's range: how near a limit is on it, and how far such a start is moved.
_ON_LIMIT = 1e-10
_JUST_INSIDE = 1e-4


@dataclasses.dataclass(frozen=True)
class _Priors:
    """Held static and compared by identity, since not every distribution is a sound pytree."""

    laws: tuple[Any, ...]


class Coordinates(eqx.Module):
    """The map between a vector and a model's parameters. Make one with `choose_coordinates`."""

    names: tuple[str, ...] = eqx.field(static=True)
    lower: Float[np.ndarray, " d"]
    upper: Float[np.ndarray, " d"]
    # The complete point at which estimation starts. The names that are not free stay there.
    origin: dict[str, Any]
    _priors: _Priors = eqx.field(static=True)

    @property
    def box(self) -> Bounds:
        return Bounds(self.lower, self.upper)

    @property
    def priors(self) -> dict[str, Any]:
        """The priors of the free parameters that have one."""
        pairs = zip(self.names, self._priors.laws, strict=True)
        return {name: law for name, law in pairs if law is not None}

    @property
    def start_values(self) -> Float[np.ndarray, " d"]:
        """The start in the parameters' own units. Not for compiled code."""
        return np.array([self.origin[name] for name in self.names])

    @property
    def start(self) -> Float[Array, " d"]:
        """The start's coordinates. Not for compiled code."""
        return self.unconstrain(self.start_values)

    @jax.jit
    def constrain(self, z: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """The free parameters in their own units."""
        return self.box.constrain(z)

    @jax.jit
    def unconstrain(self, values: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """The coordinates of values inside their limits; infinite on a limit."""
        return self.box.unconstrain(values)

    @jax.jit
    def log_slopes(self, z: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """The log of each parameter's derivative in its coordinate."""
        return self.box.log_slopes(z)

    def log_jacobian(self, z: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        """What turns a log-density of the parameters into one of the coordinates."""
        return jnp.sum(self.log_slopes(z), axis=-1)

    def point(self, z: Float[Array, " d"]) -> dict[str, Array]:
        """The complete point that `Likelihood.core` takes."""
        return self.point_at(self.constrain(z))

    def point_at(self, values: Float[Any, " d"]) -> dict[str, Array]:
        """The complete point, from the free parameters in their own units."""
        return self.origin | {name: values[index] for index, name in enumerate(self.names)}

    def log_prior(self, z: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        """The parameters' log prior density, without the Jacobian. No prior counts as flat."""
        return self.log_prior_at(self.constrain(z))

    @jax.jit
    def log_prior_at(self, values: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        """The same from the parameters' own units. It is finite or `-inf`."""
        total = jnp.zeros(values.shape[:-1])
        for index, law in enumerate(self._priors.laws):
            if law is not None:
                total = total + law.log_prob(values[..., index])
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def choose_coordinates(
    model: Model,
    *,
    free: str | Iterable[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    start: Params | None = None,
) -> Coordinates:
    """The coordinates of `free`, by default the names with priors, with a checked start.

    `priors` replaces the model's. A free parameter starts at its value in `start`, else at the
    model's start for estimation, else at its value in the model; on a limit, it is moved just
    inside. The others stay at their values in `start`, else in the model.
    """
    description = model.description
    priors = description.priors if priors is None else priors
    if not hasattr(priors, "items"):
        raise PfjaxError(f"priors must be a dict of NumPyro distributions, not {priors!r}.")
    names = free_names(description, priors if free is None else free)
    point = {name: np.float64(value) for name, value in model.complete(start).items()}
    given = {} if start is None else start
    limits = [_limits(name, priors.get(name), description) for name in names]
    for name, (lower, upper) in zip(names, limits, strict=True):
        value = point[name] if name in given else description.start.get(name, point[name])
        point[name] = _inside(name, float(value), lower, upper, has_prior=name in priors)
    lowers, uppers = np.array(limits).T
    return Coordinates(names, lowers, uppers, point, _Priors(tuple(map(priors.get, names))))


def usual_names(model: Model) -> tuple[str, ...]:
    """The names with priors; in a model written for maximum likelihood, those with bounds."""
    return tuple(model.description.priors or model.description.bounds)


def free_names(description: Description, free: str | Iterable[str]) -> tuple[str, ...]:
    """The names to estimate, checked."""
    if not isinstance(free, Iterable):
        raise PfjaxError(f"free must be a list of parameters' names, not {free!r}.")
    names = (free,) if isinstance(free, str) else tuple(free)
    if not names:
        raise ModelError(
            f"{description.name}: no parameter is named for estimation. Give the model priors, as "
            "with `estimated_params`, or pass free=[...] to maximize or priors={...} to sample."
        )
    for name in names:
        if not isinstance(name, str) or name not in description.params:
            raise ModelError(f"Unknown parameter {name!r}. " + suggest(name, description.params))
        if names.count(name) > 1:
            raise PfjaxError(f"free names the parameter {name!r} more than once.")
    return names


def _limits(name: str, prior: Any, description: Description) -> tuple[float, float]:
    """Where the prior's support, the model's bounds and the natural limits all hold."""
    ranges = [description.bounds.get(name, (-math.inf, math.inf))]
    if prior is not None:
        ranges.append(_support(name, prior))
    # A model whose own `df_firms` is 0.99 means something else by the name.
    ranges += [
        (lower, upper)
        for prefix, (lower, upper) in _NATURAL_LIMITS.items()
        if name.startswith(prefix) and lower <= description.params[name] <= upper
    ]
    lowers, uppers = zip(*ranges, strict=True)
    if not max(lowers) < min(uppers):
        listed = " and ".join(f"[{lower:g}, {upper:g}]" for lower, upper in ranges)
        raise ModelError(f"The prior and the bounds of {name!r} leave it no room: {listed}.")
    return float(max(lowers)), float(min(uppers))


def _support(name: str, prior: Any) -> tuple[float, float]:
    from numpyro.distributions import Distribution

    if not isinstance(prior, Distribution) or prior.shape() or prior.support.is_discrete:
        raise PfjaxError(
            f"The prior of {name!r} must be a NumPyro distribution of one real number, such as "
            f"numpyro.distributions.Beta(2, 2), not {prior!r}."
        )
    return (
        float(getattr(prior.support, "lower_bound", -math.inf)),
        float(getattr(prior.support, "upper_bound", math.inf)),
    )


def _inside(name: str, value: float, lower: float, upper: float, *, has_prior: bool) -> np.float64:
    if not math.isfinite(value):
        raise ModelError(f"The start of {name!r} is {value}. Give it a number in start=.")
    span = upper - lower if math.isfinite(upper - lower) else max(1.0, abs(value))
    # A limit computed from a prior's mean and s.d. may miss its round number by rounding.
    rounding = 1e-14 * abs(value)
    if not lower - rounding <= value <= upper + rounding:
        raise ModelError(
            f"The start {name} = {value:.10g} is outside its {'prior' if has_prior else 'bounds'}, "
            f"[{lower:.10g}, {upper:.10g}]. Give it a value inside, in start=."
        )
    # Bounds such as [0, 1e12] stand for no bound, and say nothing of the parameter's scale.
    span = min(span, max(1.0, abs(value)))
    if value - lower <= _ON_LIMIT * span:
        value = lower + _JUST_INSIDE * span
    elif upper - value <= _ON_LIMIT * span:
        value = upper - _JUST_INSIDE * span
    return np.float64(value)
