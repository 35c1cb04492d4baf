"""Which parameters are estimated, and their map to a vector of unconstrained coordinates.

`choose_coordinates` settles the free parameters, their bounds, their priors and their start. Both
searches and samplers then move in coordinates z that range over all real numbers.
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
    """Lower and upper bounds on a vector, and the map to it from unconstrained coordinates z.

    A value is lower + (upper - lower) sigmoid(z) between two bounds, lower + exp(z) or
    upper - exp(-z) beside one, and z itself with none. So it always rises with its coordinate.
    The maps compute in NumPy if all their inputs are NumPy arrays, and else in JAX.

    Attributes:
        lower, upper: The bounds, which are infinite where there are none.
    """

    lower: Float[Any, " d"]
    upper: Float[Any, " d"]

    @property
    def bounded(self) -> Any:
        """Which entries have at least one finite bound."""
        return (self.lower > -np.inf) | (self.upper < np.inf)

    def contain(self, values: np.ndarray) -> bool:
        """Say whether all the values lie within their bounds or on them."""
        return bool(np.all((values >= self.lower) & (values <= self.upper)))

    def constrain(self, z: Vectors) -> Any:
        """Map unconstrained coordinates to values."""
        xp, below, above, lower, upper = self._parts(z)
        # A value is measured from its nearer bound, so that rounding never carries it across.
        share = xp.exp(-xp.logaddexp(0.0, xp.where(z < 0, -z, z)))
        between = xp.where(z < 0, lower + (upper - lower) * share, upper - (upper - lower) * share)
        gap = xp.exp(xp.where(below == above, 0.0, xp.where(below, z, -z)))
        return xp.select([below & above, below, above], [between, lower + gap, upper - gap], z)

    def unconstrain(self, values: Vectors) -> Any:
        """Map values to unconstrained coordinates, which are infinite on a bound."""
        xp, below, above, lower, upper = self._parts(values)
        from_lower = xp.log(xp.where(below, values - lower, 1.0))
        from_upper = xp.log(xp.where(above, upper - values, 1.0))
        return xp.where(below | above, from_lower - from_upper, values)

    def log_derivatives(self, z: Vectors) -> Any:
        """Compute the log of each value's derivative in its coordinate."""
        xp, below, above, lower, upper = self._parts(z)
        width = xp.where(below & above, upper - lower, 1.0)
        between = xp.log(width) - xp.logaddexp(0.0, z) - xp.logaddexp(0.0, -z)
        return xp.select([below & above, below, above], [between, z, -z], 0.0)

    def typical(self, values: np.ndarray) -> np.ndarray:
        """Return a typical large move of each value: max(1, |value|), or its range if less."""
        return np.minimum(self.upper - self.lower, np.maximum(1.0, np.abs(values)))

    def nearest(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's nearer bound (infinite if none), and the sign of a move inward."""
        low = values - self.lower <= self.upper - values
        return np.where(low, self.lower, self.upper), np.where(low, 1.0, -1.0)

    def inside(self, values: np.ndarray) -> np.ndarray:
        """Move any value that is on a bound just inside, so that its coordinate is finite."""
        bound, inward = self.nearest(values)
        return np.where(values == bound, values + 1e-12 * inward * self.typical(values), values)

    def _parts(self, array: Vectors) -> tuple[Any, Any, Any, Any, Any]:
        """Return which bounds exist, and the bounds with zero for the rest, which avoids NaN."""
        xp: Any = np if all(isinstance(x, np.ndarray) for x in (array, self.lower)) else jnp
        below, above = xp.isfinite(self.lower), xp.isfinite(self.upper)
        return xp, below, above, xp.where(below, self.lower, 0.0), xp.where(above, self.upper, 0.0)


# A parameter whose name begins with one of these keeps to that range.
_NATURAL_BOUNDS = {
    "stderr_": (0.0, math.inf),
    "corr_": (-1.0, 1.0),
    "vol_rho_": (-1.0, 1.0),
    "vol_sd_": (0.0, math.inf),
    "df_": (2.0, math.inf),
}
# As shares of a parameter's range: how near a bound counts as on it, and how far in a start moves.
_ON_BOUND = 1e-10
_JUST_INSIDE = 1e-4


@dataclasses.dataclass(frozen=True)
class _Priors:
    """Keeps priors static and compared by identity, since not every one is a valid pytree."""

    laws: tuple[Any, ...]

    def log_density(self, values: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        """Add the log-densities. Each family's are one operation, which compiles far sooner."""
        families: dict[Any, list[int]] = {}
        for index, law in enumerate(self.laws):
            if law is not None:
                family = jax.tree.structure(law) if _is_usual(law) else index
                families.setdefault(family, []).append(index)
        total = jnp.zeros(values.shape[:-1])
        for members in families.values():
            first, *others = (self.laws[index] for index in members)
            if others:
                laws = jax.tree.map(lambda *parts: np.stack(parts), first, *others)
                each = jax.vmap(lambda law, x: law.log_prob(x), (0, -1))
                total += each(laws, own := values[..., np.array(members)]).sum(axis=0)
                # A prior that is rebuilt from its leaves no longer checks its support.
                with jax.ensure_compile_time_eval():
                    lower, upper = np.array([support_of("", law) for law in (first, *others)]).T
                total = jnp.where(jnp.all((own >= lower) & (own <= upper), -1), total, -jnp.inf)
            else:
                total += first.log_prob(values[..., members[0]])
        return total


def _is_usual(law: Any) -> bool:
    """Say whether a prior is of a family of Dynare's, all of whose numbers are pytree leaves."""
    from numpyro import distributions as d

    if type(law) is d.TransformedDistribution:
        kinds = {d.transforms.PowerTransform, d.transforms.AffineTransform}
        return set(map(type, law.transforms)) <= kinds and _is_usual(law.base_dist)
    return type(law) in (d.Normal, d.Gamma, d.InverseGamma, d.Beta, d.Uniform)


class Coordinates(eqx.Module):
    """The map between a vector and a model's parameters. Make one with `choose_coordinates`.

    Attributes:
        names: The free parameters, in the vector's order.
        lower, upper: Their bounds, within their priors' supports.
        origin: The complete point at which estimation starts. The other parameters stay there.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    lower: Float[np.ndarray, " d"]
    upper: Float[np.ndarray, " d"]
    origin: dict[str, Any]
    _priors: _Priors = eqx.field(static=True)

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.lower, self.upper)

    @property
    def priors(self) -> dict[str, Any]:
        """The priors of the free parameters that have one."""
        pairs = zip(self.names, self._priors.laws, strict=True)
        return {name: law for name, law in pairs if law is not None}

    @property
    def limits(self) -> dict[str, list[float | None]]:
        """Each free parameter's two bounds as a record holds them, where None is no bound."""
        pairs = zip(self.names, self.lower, self.upper, strict=True)
        return {name: [float(x) if np.isfinite(x) else None for x in pair] for name, *pair in pairs}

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
        """Map coordinates to the free parameters in their own units."""
        return self.bounds.constrain(z)

    @jax.jit
    def unconstrain(self, values: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """Map the free parameters to their coordinates, which are infinite on a bound."""
        return self.bounds.unconstrain(values)

    @jax.jit
    def log_derivatives(self, z: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """Compute the log of each parameter's derivative in its coordinate."""
        return self.bounds.log_derivatives(z)

    def log_jacobian(self, z: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        """Compute the term that turns a log-density of parameters into one of coordinates."""
        return jnp.sum(self.log_derivatives(z), axis=-1)

    def point(self, z: Float[Array, " d"]) -> dict[str, Array]:
        """Map coordinates to the complete point that `Likelihood.core` takes."""
        return self.point_at(self.constrain(z))

    def point_at(self, values: Float[Any, " d"]) -> dict[str, Array]:
        """Complete the free parameters, in their own units, with the others' fixed values."""
        return self.origin | {name: values[index] for index, name in enumerate(self.names)}

    def log_prior(self, z: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        """Compute the log prior at coordinates `z`, without the Jacobian."""
        return self.log_prior_at(self.constrain(z))

    @jax.jit
    def log_prior_at(self, values: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        """Compute the log prior, which is finite or `-inf`. A missing prior counts as flat."""
        total = self._priors.log_density(values)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def choose_coordinates(
    model: Model,
    *,
    free: str | Iterable[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    start: Params | None = None,
) -> Coordinates:
    """Settle the free parameters with their bounds and priors, and check their start.

    Args:
        model: The model whose parameters are estimated.
        free: The names to estimate. By default those with priors.
        priors: NumPyro distributions by name, in place of the model's.
        start: Values by name. A free parameter that is not there starts at the model's start for
            estimation, or else at its value in the model. A start on a bound is moved just inside.
            The other parameters stay at their values here, or else in the model.
    """
    description = model.description
    priors = description.priors if priors is None else priors
    if not hasattr(priors, "items"):
        raise PfjaxError(f"priors must be a dict of NumPyro distributions, not {priors!r}.")
    names = free_names(description, priors if free is None else free)
    point = {name: np.float64(value) for name, value in model.complete(start).items()}
    given = {} if start is None else start
    ranges = [_range(name, priors.get(name), description) for name in names]
    for name, (lower, upper) in zip(names, ranges, strict=True):
        value = point[name] if name in given else description.start.get(name, point[name])
        point[name] = _inside(name, float(value), lower, upper, has_prior=name in priors)
    lowers, uppers = np.array(ranges).T
    return Coordinates(names, lowers, uppers, point, _Priors(tuple(map(priors.get, names))))


def recorded_coordinates(
    limits: Mapping[str, Any], start: Mapping[str, float], priors: Mapping[str, Any]
) -> Coordinates:
    """Rebuild a run's coordinates from its record, with no model.

    The parameters are those of `priors`, and their `limits` are cut to those priors' supports.
    """
    ends = np.array(
        [[*limits[name], *support_of(name, law)] for name, law in priors.items()], float
    )
    lower, upper = np.nanmax(ends[:, ::2], axis=1), np.nanmin(ends[:, 1::2], axis=1)
    origin = {name: np.float64(value) for name, value in start.items()}
    return Coordinates(tuple(priors), lower, upper, origin, _Priors(tuple(priors.values())))


def usual_names(model: Model) -> tuple[str, ...]:
    """Return the names with priors, or those with bounds if the model has no priors."""
    return tuple(model.description.priors or model.description.bounds)


def free_names(description: Description, free: str | Iterable[str]) -> tuple[str, ...]:
    """Check the names to estimate, and return them as a tuple."""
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


def _range(name: str, prior: Any, description: Description) -> tuple[float, float]:
    """Intersect the prior's support, the model's bounds and the name's natural bounds."""
    ranges = [description.bounds.get(name, (-math.inf, math.inf))]
    if prior is not None:
        ranges.append(support_of(name, prior))
    # A model whose own `df_firms` is 0.99 means something else by the name.
    ranges += [
        (lower, upper)
        for prefix, (lower, upper) in _NATURAL_BOUNDS.items()
        if name.startswith(prefix) and lower <= description.params[name] <= upper
    ]
    lowers, uppers = zip(*ranges, strict=True)
    if not max(lowers) < min(uppers):
        listed = " and ".join(f"[{lower:g}, {upper:g}]" for lower, upper in ranges)
        raise ModelError(f"The prior and the bounds of {name!r} leave it no room: {listed}.")
    return float(max(lowers)), float(min(uppers))


def support_of(name: str, prior: Any) -> tuple[float, float]:
    """Return the ends of a prior's support, and refuse what is not a prior of one number."""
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
    """Refuse a start that is outside its bounds, and move one that is on them just inside."""
    if not math.isfinite(value):
        raise ModelError(f"The start of {name!r} is {value}. Give it a number in start=.")
    span = upper - lower if math.isfinite(upper - lower) else max(1.0, abs(value))
    # A bound computed from a prior's mean and s.d. may miss its round number by rounding.
    rounding = 1e-14 * abs(value)
    if not lower - rounding <= value <= upper + rounding:
        raise ModelError(
            f"The start {name} = {value:.10g} is outside its {'prior' if has_prior else 'bounds'}, "
            f"[{lower:.10g}, {upper:.10g}]. Give it a value inside, in start=."
        )
    # Bounds such as [0, 1e12] stand for no bound, and say nothing of the parameter's scale.
    span = min(span, max(1.0, abs(value)))
    if value - lower <= _ON_BOUND * span:
        value = lower + _JUST_INSIDE * span
    elif upper - value <= _ON_BOUND * span:
        value = upper - _JUST_INSIDE * span
    return np.float64(value)
