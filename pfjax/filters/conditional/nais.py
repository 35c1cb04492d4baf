"""`NAIS`: the importance-sampling likelihood of a model that is linear given its volatilities."""

import dataclasses
from typing import ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.errors import ModelError, PfjaxError, require_count, suggest
from pfjax.filters.base import Data, Filtered, Randomness, Surrogate
from pfjax.filters.conditional import ascent, density, filtering, fitting, importance, kalman
from pfjax.filters.conditional.base import ConditionalFilter
from pfjax.filters.conditional.density import Draws, ImportanceParameters
from pfjax.filters.conditional.forms import FEW, ConditionallyLinear, form_of
from pfjax.filters.conditional.rao_blackwellised import RaoBlackwellised
from pfjax.filters.conditional.surrogate import MeanLogWeight
from pfjax.filters.kalman import singularity
from pfjax.filters.particles import loop
from pfjax.filters.particles.settings import require_particles
from pfjax.statespace.model import Description
from pfjax.statespace.space import StateSpace

_DENSITIES = ("score", "paper")
_MOST_DRAWS = 1_000_000
_MOST_NODES = 100_000
# The smoother weights this many paths for each one that it keeps.
_OVERSAMPLING = 8


class NAIS(ConditionalFilter):
    """Numerically accelerated importance sampling, for a model linear given its volatilities.

    It draws whole paths of the log-variances h from a Gaussian density q that is fitted to the
    data, and estimates the likelihood by the mean of p(y | h) p(h) / q(h). The Kalman filter gives
    p(y | h) exactly. The method is that of Li and Koopman (2018), by default with another fit of q.

    It suits a `VolatilityModel`, and a linear model with `StochasticVolatility`. Under one key it
    is smooth in the parameters. With over six log-variances `RaoBlackwellised` is more accurate.
    `check_weights` tests whether the weights have a finite variance.

    Args:
        draws: The number of independent paths.
        density: How q is fitted. It is p(h) times a Gaussian factor for each date. "score" fits
            each factor to the gradient of the whole log p(y | h). "paper" fits it to that date's
            prediction error on a pruned Gauss-Hermite grid, and is far less accurate.
        nodes: The number of nodes on each axis of that grid.
        antithetic: Whether each path is joined by its mirror image about the mean.
        corrected: Whether the log-likelihood has the second-order correction for its bias. Without
            it the likelihood itself is unbiased, so samplers leave it out.

    Example:
        With no shocks to the log-variances, the UC model is the Gaussian local level model, and
        every key gives the same value.

        >>> data = pd.DataFrame({"inflation": 3 + np.sin(np.arange(20))})
        >>> lik = pj.Likelihood(pj.models.ucsv("UC"), data, filter=pj.NAIS(10))
        >>> constant = {"sigma_y": 0.0, "sigma_pi": 0.0}
        >>> bool(abs(lik(constant, key=0) - lik(constant, key=1)) < 1e-8)
        True
    """

    draws: int = eqx.field(static=True, default=200)
    density: Literal["score", "paper"] = eqx.field(static=True, default="score", kw_only=True)
    nodes: int = eqx.field(static=True, default=10, kw_only=True)
    antithetic: bool = eqx.field(static=True, default=True, kw_only=True)
    corrected: bool = eqx.field(static=True, default=True, kw_only=True)

    smooth: ClassVar[bool] = True
    has_log_weights: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_particles("draws", self.draws, least=2, most=_MOST_DRAWS)
        require_count("nodes", self.nodes, least=3)
        if self.density not in _DENSITIES:
            raise PfjaxError(
                f"NAIS has no density {self.density!r}. " + suggest(self.density, _DENSITIES)
            )

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        return not self.corrected

    def for_sampling(self) -> Self:
        return dataclasses.replace(self, corrected=False)

    def prepare(self, space: StateSpace, y: Data, description: Description) -> Self:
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

    def fit_density(
        self, form: ConditionallyLinear, sample: kalman.ConditionalInputs
    ) -> ImportanceParameters:
        """Fit each date's factor of the importance density."""
        if self.density == "paper":
            return fitting.fit_by_quadrature(form, sample, int(self.nodes))
        return ascent.smooth(form, sample).factors(form)

    def log_likelihood(
        self, space: StateSpace, y: Data, randomness: Randomness, presample: int = 0
    ) -> Float[Array, ""]:
        assert randomness is not None
        form, shape = self.form(space, len(y)), self._shape(space, len(y))
        if not isinstance(randomness, dict):
            randomness = self.noise(space, len(y), randomness)
        if {name: jnp.shape(array) for name, array in randomness.items()} != {"moves": shape}:
            raise PfjaxError(f"noise must be that of lik.noise(key): 'moves', of shape {shape}.")
        normals = jnp.asarray(randomness["moves"], float)
        normals = importance.mirrored(normals) if self.antithetic else normals

        def up_to(periods: int) -> Array:
            sample = kalman.dates(form, y[:periods])
            chain = density.from_factors(form.process, self.fit_density(form, sample))
            _, logs = importance.weighted(form, sample, chain, normals[:periods])
            return importance.log_mean(logs, paired=self.antithetic, corrected=self.corrected)

        value = up_to(len(y)) - (up_to(presample) if presample else 0.0)
        return jnp.where(form.singular(y), -jnp.inf, value)

    def log_weights(
        self, space: StateSpace, y: Data, key: PRNGKeyArray, count: int
    ) -> Float[Array, " count"]:
        """Draw the logs of `count` independent importance weights, with no antithetic pairs."""
        form = self.form(space, len(y))
        sample = kalman.dates(form, y)
        factors = self.fit_density(form, sample)
        return importance.in_batches(form, sample, factors, key, count, paths=False)[1]

    def surrogate(self, space: StateSpace) -> Surrogate | None:
        """Return the function that a search climbs. The paper's density is searched as it is."""
        if self.density == "paper":
            return None
        form = self.form(space)
        filter = RaoBlackwellised(min(2 * int(self.draws), _MOST_DRAWS))
        return MeanLogWeight.of(form, filter.plan(0, form.size))

    def particle_filter(self, space: StateSpace) -> RaoBlackwellised:
        """Make the filter that goes date by date, and smooths if `h` has too many rows."""
        few = self.form(space).size <= FEW
        return RaoBlackwellised(min((25 if few else 5) * int(self.draws), _MOST_DRAWS))

    def loop_settings(self, space: StateSpace) -> loop.LoopSettings:
        return self.particle_filter(space).loop_settings(space)

    def run(self, space: StateSpace, y: Data, randomness: Randomness) -> Filtered:
        if isinstance(randomness, dict):
            raise PfjaxError(
                "NAIS filters with particles of its own, so it needs a key, not noise."
            )
        return self.particle_filter(space).run(space, y, randomness)

    def histories(self, space: StateSpace, y: Data, key: PRNGKeyArray, draws: int) -> Draws:
        """Draw equally weighted paths of `h` given all the data, by resampling weighted ones."""
        form = self.form(space, len(y))
        if form.size > FEW:
            return self.particle_filter(space).histories(space, y, key, draws)
        sample, (draw_key, choice_key) = kalman.dates(form, y), jax.random.split(key)
        factors, count = self.fit_density(form, sample), _OVERSAMPLING * max(draws, 200)
        drawn, logs = importance.in_batches(form, sample, factors, draw_key, count, paths=True)
        return loop.take(drawn, filtering.resampled(logs, choice_key, draws))
