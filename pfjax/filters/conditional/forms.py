"""Two kinds of state space, seen alike: as linear and Gaussian given a Gaussian process `h`."""

import abc
import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pfjax.errors import ModelError
from pfjax.filters.kalman import forward, suitability
from pfjax.linalg import batched
from pfjax.linalg.covariance import safe_sqrt
from pfjax.statespace.linear import Affine, LinearSpace
from pfjax.statespace.paths import Paths
from pfjax.statespace.shocks import ShockLaw
from pfjax.statespace.space import StateSpace
from pfjax.statespace.volatility_space import Process, Scaling, VolatilitySpace

# Up to this many rows of `h`, importance sampling of whole paths is accurate.
FEW = 6


class ConditionallyLinear(eqx.Module):
    """A state space, split into its linear part and the process `h` that scales its shocks."""

    linear: eqx.AbstractVar[LinearSpace]
    process: eqx.AbstractVar[Process]
    # Whether the cells that pin a diffuse start add a term, as in `Kalman`, or are conditioned on.
    scores_pins: eqx.AbstractClassVar[bool]

    @property
    def size(self) -> int:
        return self.process.start.shape[0]

    @property
    @abc.abstractmethod
    def block(self) -> int:
        """How many adjacent rows of `h` have their sites fitted together."""

    @property
    @abc.abstractmethod
    def log_variances(self) -> int:
        """How many of the first rows of `h` are log-variances."""

    @abc.abstractmethod
    def cov_times(
        self, matrix: Float[Array, "m q"], h: Float[Array, "k N"], t: Int[Array, ""]
    ) -> Float[Array, "m q N"]:
        """The covariance of the linear part's shocks, times a matrix."""

    def log_correction(self, h: Float[Array, "k N"]) -> Float[Array, " N"]:
        """The log of the true law of one date's `h` over that of `process`."""
        return jnp.zeros(h.shape[1])

    @abc.abstractmethod
    def given(self, h: Float[Array, "T k"]) -> LinearSpace:
        """The linear Gaussian state space at one path."""

    def singular(self, y: Float[Array, "T p"]) -> Array:
        """Whether some cell is an exact function of earlier dates, where `step` cannot tell."""
        return jnp.array(False)

    @abc.abstractmethod
    def extras(self, h: Float[Array, "k N"]) -> tuple[Float[Array, "v N"], Float[Array, "j N"]]:
        """The variables that are functions of `h`, and the shock law's log-volatilities."""

    @abc.abstractmethod
    def as_paths(self, linear: Paths, h: Float[Array, "T k N"], later: Array) -> Paths:
        """Histories of the whole state space. `later` holds the innovations of `h[t+1]`."""


class VolatilityForm(ConditionallyLinear):
    linear: LinearSpace
    process: Process
    scaling: Scaling
    scores_pins: ClassVar[bool] = False

    @property
    def block(self) -> int:
        return self.size if self.size <= FEW else 2 - self.size % 2

    @property
    def log_variances(self) -> int:
        return self.scaling.log_variances

    def cov_times(self, matrix: Array, h: Array, t: Array) -> Array:
        sd = self.scaling.sd(h)[:, None]
        return sd * self.scaling.correlate(sd * matrix[..., None], h)

    def given(self, h: Array) -> LinearSpace:
        unit = jnp.eye(self.linear.shocks.size)
        roots = jax.vmap(lambda row: self.scaling.shocks(unit, row[:, None]))(h)

        def scaled(part: Affine) -> Affine:
            loading = part.shocks if part.shocks.ndim == 2 else part.shocks[: len(h)]
            return dataclasses.replace(part, shocks=loading @ roots)

        linear = self.linear
        return dataclasses.replace(
            linear,
            dynamics=scaled(linear.dynamics),
            measurement=scaled(linear.measurement),
            report=scaled(linear.report),
        )

    def extras(self, h: Array) -> tuple[Array, Array]:
        return self.scaling.report(h), h[:0]

    def as_paths(self, linear: Paths, h: Array, later: Array) -> Paths:
        shocks = jnp.concatenate([linear.shocks, later], axis=1)
        return Paths(jnp.concatenate([linear.start, h[0]]), shocks, linear.volatility)


class ShockForm(ConditionallyLinear):
    """A linear model with stochastic volatility or Student-t shocks.

    `h` holds twice each log-volatility, and then a normal variable for each mixing variable.
    """

    linear: LinearSpace
    process: Process
    scores_pins: ClassVar[bool] = True

    @property
    def block(self) -> int:
        return self.size if self.size <= 3 else 1

    @property
    def log_variances(self) -> int:
        return len(self.linear.shocks.volatility.positions)

    def _split(self, h: Array) -> list[Array]:
        return jnp.split(h, [self.log_variances])

    def _scales(self, h: Array) -> Float[Array, "m N"]:
        law, (doubled, normals) = self.linear.shocks, self._split(h)
        shape = law.tails.df[:, None] / 2
        log_mixing = jnp.log1p(-1 / shape) - _log_gamma(shape, normals)[0]
        return jnp.exp(law.log_scales(doubled / 2, log_mixing / 2))

    def cov_times(self, matrix: Array, h: Array, t: Array) -> Array:
        scales = self._scales(h)[:, None]
        return scales * batched.shared(
            forward.shock_cov(self.linear, t), scales * matrix[..., None]
        )

    def log_correction(self, h: Array) -> Array:
        shape = self.linear.shocks.tails.df[:, None] / 2
        return jnp.sum(_log_gamma(shape, self._split(h)[1])[1], axis=0)

    def given(self, h: Array) -> LinearSpace:
        law, scale = self.linear.shocks, self._scales(h.T).T
        if law.scale is not None:
            scale *= law.scale.at[jnp.arange(len(h))].get(mode="fill", fill_value=1.0)
        return dataclasses.replace(self.linear, shocks=ShockLaw(law.root, scale=scale, cov=law.cov))

    def singular(self, y: Array) -> Array:
        calm = jax.lax.stop_gradient(self.given(jnp.zeros((len(y), self.size))))
        return ~jnp.all(forward.terms(calm, jax.lax.stop_gradient(y)) > -jnp.inf)

    def extras(self, h: Array) -> tuple[Array, Array]:
        return h[:0], self._split(h)[0] / 2

    def as_paths(self, linear: Paths, h: Array, later: Array) -> Paths:
        return Paths(linear.start, linear.shocks, jax.vmap(self.extras)(h)[1])


def _log_gamma(shape: Float[Array, "j 1"], z: Float[Array, "j N"]) -> tuple[Array, Array]:
    """Nearly the log of a gamma variable over its mean, from a normal one; and the log-weight
    that makes its law exact.

    It is Wilson and Hilferty's cube above the centre, and that cube's series below it. Both tails
    are heavier than the gamma's, so the weight is bounded.
    """
    u = z / jnp.sqrt(shape) - 1 / (3 * shape)
    above, below = jnp.where(u > 0, u, 0.0), jnp.where(u > 0, 0.0, u)
    value = 3 * jnp.log1p(above / 3) + below - below**2 / 6 + below**3 / 27
    slope = (1 - below / 3 + below**2 / 9) / (1 + above / 3) / jnp.sqrt(shape)
    log_density = shape * (value - jnp.exp(value) + jnp.log(shape)) - jax.lax.lgamma(shape)
    return value, log_density + jnp.log(slope) + (z**2 + math.log(2 * math.pi)) / 2


def _shock_process(law: ShockLaw) -> Process:
    volatility, tails = law.volatility, len(law.tails.positions)
    carried = (volatility.persistence * volatility.initial_sd) ** 2 + volatility.sd**2
    first_sd = safe_sqrt(carried)
    first, later = (jnp.append(2 * sd, np.ones(tails)) for sd in (first_sd, volatility.sd))
    zero = jnp.zeros_like(first)
    persistence = jnp.pad(volatility.persistence, (0, tails))
    return Process(zero, jnp.diag(first), zero, persistence, jnp.diag(later))


def form_of(
    space: StateSpace, periods: int, filter: str, name: str = "this model"
) -> ConditionallyLinear:
    """The form of `space`, or an error that says why the filter named does not suit it."""
    form: ConditionallyLinear
    if isinstance(space, VolatilitySpace):
        form = VolatilityForm(space.linear, space.process, space.scaling)
    elif isinstance(space, LinearSpace):
        form = ShockForm(space, _shock_process(space.shocks))
    else:
        raise ModelError(
            f"{filter} needs a model that is linear given its volatilities, and {name} is not. Use "
            "a particle filter such as Guided(500), or solve the model with Perturbation(order=1)."
        )
    # What Kalman asks of the matrices holds here too.
    gaussian = dataclasses.replace(form.linear, shocks=ShockLaw(form.linear.shocks.root))
    suitability.linear(gaussian, periods, name)
    return form
