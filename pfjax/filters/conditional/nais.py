"""`NAIS`: the importance-sampling likelihood of a model that is linear given its volatilities."""

import dataclasses
from typing import ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.errors import ModelError, PfjaxError, require_count, suggest
from pfjax.filters.base import Filtered, Randomness, Surrogate
from pfjax.filters.conditional import density, filtering, fitting, importance, kalman
from pfjax.filters.conditional.base import ConditionalFilter
from pfjax.filters.conditional.density import Draws, ImportanceParameters
from pfjax.filters.conditional.forms import FEW, ConditionallyLinear, form_of
from pfjax.filters.conditional.rao_blackwellised import RaoBlackwellised
from pfjax.filters.kalman import singularity
from pfjax.filters.particles import loop
from pfjax.statespace.model import Description
from pfjax.statespace.space import StateSpace

_DENSITIES = ("score", "paper")
_MOST_DRAWS = 1_000_000
_MOST_NODES = 100_000
# The draws that a smoother weights, for each that it keeps.
_OVERSAMPLING = 8


class NAIS(ConditionalFilter):
    """Draws paths of the log-variances from a Gaussian density fitted to the data, and integrates
    the rest out by the Kalman filter (Li and Koopman, 2018).

    It suits a `VolatilityModel`, and a linear model with `StochasticVolatility`. Under one key it
    is smooth in the parameters. With over six log-variances `RaoBlackwellised` is more accurate.

    Args:
        draws: The number of independent paths.
        density: "score" fits each date's factor to the gradient of the whole likelihood. "paper"
            fits it to that date's prediction error on a pruned Gauss-Hermite grid, and is far
            less accurate.
        nodes: The nodes on each axis of that grid.
        antithetic: Whether each path is joined by its mirror image about the mean.
        corrected: Whether the log-likelihood has the second-order correction for its bias. Without
            it the likelihood itself is unbiased, so samplers leave it out.
    """

    draws: int = eqx.field(static=True, default=200)
    density: Literal["score", "paper"] = eqx.field(static=True, default="score", kw_only=True)
    nodes: int = eqx.field(static=True, default=10, kw_only=True)
    antithetic: bool = eqx.field(static=True, default=True, kw_only=True)
    corrected: bool = eqx.field(static=True, default=True, kw_only=True)

    smooth: ClassVar[bool] = True
    has_log_weights: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_count("draws", self.draws, least=2)
        require_count("nodes", self.nodes, least=3)
        if self.draws > _MOST_DRAWS:
            raise PfjaxError(f"draws={self.draws:,} is over the limit of {_MOST_DRAWS:,}.")
        if self.density not in _DENSITIES:
            raise PfjaxError(
                f"NAIS has no density {self.density!r}. " + suggest(self.density, _DENSITIES)
            )

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        return not self.corrected

    def for_sampling(self) -> Self:
        return dataclasses.replace(self, corrected=False)

    def prepare(self, space: StateSpace, y: Float[Array, "T p"], description: Description) -> Self:
        name = description.name
        form = form_of(space, len(y), "NAIS", name)
        if space.shocks.tails.positions:
            raise ModelError(
                f"NAIS does not take StudentT shocks, which {name} has. Use RaoBlackwellised(500)."
            )
        if not form.size:
            raise ModelError(
                f"NAIS needs stochastic volatility, and {name} has none. Use Kalman()."
            )
        if self.density == "paper" and int(self.nodes) ** form.size > _MOST_NODES:
            raise ModelError(
                f"{name} has {form.size} log-variances, so the paper's grid would have "
                f"{self.nodes}^{form.size} nodes, over the limit of {_MOST_NODES:,}. Use fewer "
                "nodes, or the default density."
            )
        singularity.check(form.linear, y, description)
        return self

    def noise(self, space: StateSpace, periods: int, key: PRNGKeyArray) -> dict[str, Array]:
        return {"moves": importance.normal(key, self._shape(space, periods))}

    def _shape(self, space: StateSpace, periods: int) -> tuple[int, int, int]:
        return periods, self.form(space).size, int(self.draws)

    def sites(
        self, form: ConditionallyLinear, sample: kalman.ConditionalInputs
    ) -> ImportanceParameters:
        if self.density == "paper":
            return fitting.fit_by_quadrature(form, sample, int(self.nodes))
        return fitting.fit_by_regression(form, sample, fitting.schedule(form))

    def log_likelihood(
        self, space: StateSpace, y: Float[Array, "T p"], randomness: Randomness, presample: int = 0
    ) -> Float[Array, ""]:
        assert randomness is not None
        form, shape = self.form(space, len(y)), self._shape(space, len(y))
        noise = (
            randomness if isinstance(randomness, dict) else self.noise(space, len(y), randomness)
        )
        if {name: jnp.shape(array) for name, array in noise.items()} != {"moves": shape}:
            raise PfjaxError(f"noise must be that of lik.noise(key): 'moves', of shape {shape}.")
        normals = jnp.asarray(noise["moves"], float)
        normals = importance.mirrored(normals) if self.antithetic else normals

        def up_to(periods: int) -> Array:
            sample = kalman.dates(form, y[:periods])
            chain = density.tilted(form.process, self.sites(form, sample))
            _, logs = importance.weighted(form, sample, chain, normals[:periods])
            return importance.log_mean(logs, paired=self.antithetic, corrected=self.corrected)

        value = up_to(len(y)) - (up_to(presample) if presample else 0.0)
        return jnp.where(form.singular(y), -jnp.inf, value)

    def log_weights(
        self, space: StateSpace, y: Float[Array, "T p"], key: PRNGKeyArray, count: int
    ) -> Float[Array, " count"]:
        """The logs of `count` independent importance weights."""
        form = self.form(space, len(y))
        sample = kalman.dates(form, y)
        return importance.many(form, sample, self.sites(form, sample), key, count, paths=False)[1]

    def surrogate(self, space: StateSpace) -> Surrogate | None:
        """What `maximize` climbs between two fits of the density."""
        if self.density == "paper":
            return None
        if self.form(space).size > FEW:
            return importance.LOWER_BOUND
        return importance.FixedDensityLikelihood(int(self.draws), self.antithetic, self.corrected)

    def particle_filter(self, space: StateSpace) -> RaoBlackwellised:
        """What filters date by date, and smooths where the weights of whole paths would fail."""
        few = self.form(space).size <= FEW
        return RaoBlackwellised(min((25 if few else 5) * int(self.draws), _MOST_DRAWS))

    def loop_settings(self, space: StateSpace) -> loop.LoopSettings:
        return self.particle_filter(space).loop_settings(space)

    def run(self, space: StateSpace, y: Float[Array, "T p"], randomness: Randomness) -> Filtered:
        if isinstance(randomness, dict):
            raise PfjaxError(
                "NAIS filters with particles of its own, so it needs a key, not noise."
            )
        return self.particle_filter(space).run(space, y, randomness)

    def histories(
        self, space: StateSpace, y: Float[Array, "T p"], key: PRNGKeyArray, draws: int
    ) -> Draws:
        """Equally likely paths of the log-variances, given all the data."""
        form = self.form(space, len(y))
        if form.size > FEW:
            return self.particle_filter(space).histories(space, y, key, draws)
        sample, (draw_key, choice_key) = kalman.dates(form, y), jax.random.split(key)
        sites, count = self.sites(form, sample), _OVERSAMPLING * max(draws, 200)
        drawn, log_weights = importance.many(form, sample, sites, draw_key, count, paths=True)
        return loop.take(drawn, filtering.resampled(log_weights, choice_key, draws))
