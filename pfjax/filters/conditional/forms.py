"""The conditionally linear form of a state space: linear and Gaussian given a Gaussian process `h`.

`h` is a vector autoregression that sets the covariance of the shocks. `form_of` writes two kinds of
model in this form, so that the rest of the folder need not tell them apart.
"""

import abc
import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pfjax.errors import ModelError
from pfjax.filters.base import LOG_2PI, Data
from pfjax.filters.kalman import forward, suitability
from pfjax.linalg import batched
from pfjax.linalg.covariance import safe_sqrt
from pfjax.statespace.paths import Paths
from pfjax.statespace.shocks import ShockLaw
from pfjax.statespace.space import Affine, LinearSpace, StateSpace
from pfjax.statespace.volatility_space import Process, Scaling, VolatilitySpace

# Up to this many rows of `h`, importance sampling of whole paths is accurate.
FEW = 6


class ConditionallyLinear(eqx.Module):
    """A state space, split into its linear part and the process `h` that scales its shocks.

    Attributes:
        linear: The matrices, before `h` scales the shocks.
        process: The law of `h`.
        scores_pins: Whether a cell that pins down a diffuse direction of the start adds a term to
            the log-likelihood, as in `Kalman`. If not, it is conditioned on.
        has_extra_shocks: Whether the innovations of `h` are among the model's own shocks.
    """

    linear: eqx.AbstractVar[LinearSpace]
    process: eqx.AbstractVar[Process]
    scores_pins: eqx.AbstractClassVar[bool]
    has_extra_shocks: eqx.AbstractClassVar[bool]

    @property
    def size(self) -> int:
        """The number of rows of `h`."""
        return self.process.start.shape[0]

    @property
    @abc.abstractmethod
    def block(self) -> int:
        """How many adjacent rows of `h` are fitted together in the importance density."""

    @property
    @abc.abstractmethod
    def log_variances(self) -> int:
        """How many of the first rows of `h` are log-variances."""

    @property
    def ridge(self) -> float:
        """The share of a block's fitted curvature to drop, in all directions but its sum's."""
        return 0.0

    @property
    def suits_surrogate(self) -> bool:
        """Whether a search for `RaoBlackwellised` should maximise the mean log-weight instead."""
        return False

    @abc.abstractmethod
    def cov_times(
        self, matrix: Float[Array, "m q"], h: Float[Array, "k N"], t: Int[Array, ""]
    ) -> Float[Array, "m q N"]:
        """Compute `cov @ matrix`, for the covariance of the linear part's shocks given `h`."""

    def log_correction(self, h: Float[Array, "k N"]) -> Float[Array, " N"]:
        """Compute the log of the true density of one date's `h` over that of `process`."""
        return jnp.zeros(h.shape[1])

    @abc.abstractmethod
    def given(self, h: Float[Array, "T k"]) -> LinearSpace:
        """Return the linear Gaussian state space given one path of `h`."""

    def singular(self, y: Data) -> Array:
        """Say whether a cell is an exact function of earlier dates, which `kalman.step` misses."""
        return jnp.array(False)

    @abc.abstractmethod
    def extras(self, h: Float[Array, "k N"]) -> tuple[Float[Array, "v N"], Float[Array, "j N"]]:
        """Compute the variables that are functions of `h`, and the shock law's log-volatilities."""

    @abc.abstractmethod
    def as_paths(self, linear: Paths, h: Float[Array, "T k N"], later: Array) -> Paths:
        """Join paths of the linear part and of `h`. `later` has the innovations of `h[t+1]`."""


class VolatilityForm(ConditionallyLinear):
    """The form of a `VolatilityModel`, which declares `h` and its effect on the shocks itself."""

    linear: LinearSpace
    process: Process
    scaling: Scaling
    scores_pins: ClassVar[bool] = False
    has_extra_shocks: ClassVar[bool] = True

    @property
    def block(self) -> int:
        return self.size if self.size <= FEW else 2 - self.size % 2

    @property
    def log_variances(self) -> int:
        return self.scaling.log_variances

    @property
    def ridge(self) -> float:
        # The data tell the sum of a pair of variances better than its split, and the posterior
        # bends along that ridge.
        return 0.5 if self.block == 2 else 0.0

    @property
    def suits_surrogate(self) -> bool:
        return self.size > FEW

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
    has_extra_shocks: ClassVar[bool] = False

    @property
    def block(self) -> int:
        return self.size if self.size <= 3 else 1

    @property
    def log_variances(self) -> int:
        return len(self.linear.shocks.volatility.positions)

    def _split(self, h: Array) -> list[Array]:
        return jnp.split(h, [self.log_variances])

    def _scales(self, h: Array) -> Float[Array, "m N"]:
        """Compute the factor by which `h` multiplies each shock."""
        law, (doubled, normals) = self.linear.shocks, self._split(h)
        shape = law.tails.df[:, None] / 2
        log_mixing = jnp.log1p(-1 / shape) - _log_gamma(shape, normals)[0]
        return jnp.exp(law.log_scales(doubled / 2, log_mixing / 2))

    def cov_times(self, matrix: Array, h: Array, t: Array) -> Array:
        scales = self._scales(h)[:, None]
        cov = forward.shock_cov(self.linear, t)
        return scales * batched.shared(cov, scales * matrix[..., None])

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
    """Turn a normal draw into nearly the log of a gamma variable over its mean.

    The map is Wilson and Hilferty's cube above the centre, and that cube's series below it. Both
    tails are heavier than the gamma's, so the weight is bounded.

    Returns:
        The draw, and the log-weight that makes its law exact.
    """
    u = z / jnp.sqrt(shape) - 1 / (3 * shape)
    above, below = jnp.where(u > 0, u, 0.0), jnp.where(u > 0, 0.0, u)
    value = 3 * jnp.log1p(above / 3) + below - below**2 / 6 + below**3 / 27
    derivative = (1 - below / 3 + below**2 / 9) / (1 + above / 3) / jnp.sqrt(shape)
    log_density = shape * (value - jnp.exp(value) + jnp.log(shape)) - jax.lax.lgamma(shape)
    return value, log_density + jnp.log(derivative) + (z**2 + LOG_2PI) / 2


def _shock_process(law: ShockLaw) -> Process:
    """Write the law of `h` for a `ShockForm`."""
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
    """Write `space` in its conditionally linear form, or raise a `ModelError` if it has none.

    Args:
        space: The model at one point.
        periods: The number of dates that its matrices must cover.
        filter, name: The names of the filter and the model, for messages.
    """
    form: ConditionallyLinear
    if isinstance(space, VolatilitySpace):
        form = VolatilityForm(space.linear, space.process, space.scaling)
    elif (linear := space.as_linear()) is not None:
        form = ShockForm(linear, _shock_process(space.shocks))
    else:
        raise ModelError(
            f"{filter} needs a model that is linear given its volatilities, and {name} is not. Use "
            "a particle filter such as Guided(500), or solve the model with Perturbation(order=1)."
        )
    # What Kalman asks of the matrices holds here too.
    gaussian = dataclasses.replace(form.linear, shocks=ShockLaw(form.linear.shocks.root))
    suitability.linear(gaussian, periods, name)
    return form
