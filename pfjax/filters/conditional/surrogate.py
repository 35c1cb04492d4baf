"""The smooth function that a search climbs in place of a volatility model's likelihood.

The importance density writes a path of the log-variances as h(z, theta), for standard normal z. Its
weight w(z, theta) = p(y | h) p(h) / q(h) has the likelihood as its mean. With the density's factors
and some draws of z held fixed, the mean of log w is smooth and cheap, and no one draw dominates it.

- If z is drawn from the standard normal, that mean is a lower bound on the log-likelihood.
- If z is drawn given the data at theta0, it is the function that the EM algorithm maximises, and
  its gradient at theta0 is that of the log-likelihood (Fisher's identity).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pfjax.filters.base import Data, Randomness, Surrogate
from pfjax.filters.conditional import ascent, density, hamiltonian, importance, kalman, kernel
from pfjax.filters.conditional.density import ImportanceParameters
from pfjax.filters.conditional.forms import FEW, ConditionallyLinear, form_of
from pfjax.filters.particles.loop import LoopSettings
from pfjax.filters.particles.smoothing import histories
from pfjax.statespace.space import StateSpace

# The number of antithetic pairs behind the lower bound.
_PAIRS = 8
# The limits on the number of paths that are drawn given the data.
_FEWEST_DRAWS, _MOST_DRAWS = 32, 4000
# A path is cheap if the model has up to this many states and series.
_SMALL = 5
# Hamiltonian moves make paths nearly independent, so this share of their number is enough.
_INDEPENDENT = 0.25


class Held(NamedTuple):
    """The data, and what a round of the search keeps fixed.

    Attributes:
        normals: The draws of z.
        base: Each one's log-weight where it was drawn, or zero for the lower bound.
        level: The log-likelihood there, or zero for the lower bound.
        boost: As for `Surrogate.with_draws`.
    """

    y: Data
    factors: ImportanceParameters
    normals: Float[Array, "T k N"]
    base: Float[Array, " N"]
    level: Float[Array, ""]
    boost: Float[Array, ""]


class MeanLogWeight(Surrogate):
    """The mean log-weight of fixed draws.

    Attributes:
        plan: The settings of each particle filter that draws paths given the data.
        filters: The number of those filters.
    """

    plan: LoopSettings = eqx.field(static=True)
    filters: int = eqx.field(static=True)

    @classmethod
    def of(cls, form: ConditionallyLinear, plan: LoopSettings) -> "MeanLogWeight":
        """Size the draws by a filter's particles, but take fewer where each path is dear."""
        rows = form.linear.initial.mean.shape[0] + form.linear.error_cov.shape[-1]
        few, share = form.size <= FEW, min(1.0, FEW / form.size, _SMALL / rows) ** 2
        share *= 1.0 if few else _INDEPENDENT
        draws = min(max(int(share * plan.particles), _FEWEST_DRAWS), _MOST_DRAWS)
        plan = plan._replace(particles=max(draws, min(plan.particles // 2, _MOST_DRAWS)))
        return cls(draws=draws, explores=few, plan=plan, filters=3 if few else 2)

    def with_density(self, space: StateSpace, y: Data, key: PRNGKeyArray, safe: Array) -> Held:
        form = form_of(space, len(y), "NAIS")
        factors = ascent.converged(form, kalman.dates(form, y)).factors(form, safe)
        normals = importance.mirrored(importance.normal(key, (len(y), form.size, _PAIRS)))
        return Held(y, factors, normals, jnp.zeros(2 * _PAIRS), jnp.zeros(()), jnp.zeros(()))

    def with_draws(self, space: StateSpace, held: Any, key: PRNGKeyArray, boost: Array) -> Held:
        y, factors = held
        form = form_of(space, len(y), "NAIS")
        sample = kalman.dates(form, y)
        guided = kernel.guided(form, sample, factors)

        def keep(step: Any) -> tuple[Array, Array]:
            _, drawn, update, normals = step.record
            return normals, drawn.log_ratio + form.log_correction(drawn.h) + update.log_density

        found = histories(guided, self.plan, key, self.draws, keep, filters=self.filters)
        normals, base = found.dates[0], found.dates[1].sum(axis=0)
        if form.size > FEW:
            chain = density.from_factors(form.process, factors)
            normals, base = hamiltonian.refreshed(
                lambda z: importance.weighted(form, sample, chain, z)[1],
                normals,
                jax.random.fold_in(key, self.draws),
            )
        return Held(y, factors, normals, base, found.log_likelihood, boost)

    def without_draws(self, held: Held) -> tuple[Data, ImportanceParameters]:
        return held.y, held.factors

    def log_weights_at(self, space: StateSpace, held: Held, index: Array | None = None) -> Array:
        form = form_of(space, len(held.y), "NAIS")
        chain = density.from_factors(form.process, held.factors)
        normals = held.normals if index is None else held.normals[..., index, None]
        return importance.weighted(form, kalman.dates(form, held.y), chain, normals)[1]

    def log_likelihood(
        self, space: StateSpace, y: Any, randomness: Randomness, presample: int = 0
    ) -> Float[Array, ""]:
        # To second order, the log of the mean ratio of weights is the mean of their logs plus half
        # the variance. Capping that term keeps a round's move within the reach of its draws.
        changes = self.log_weights_at(space, y) - y.base
        value = y.level + jnp.mean(changes) + y.boost * jnp.tanh(jnp.var(changes)) / 2
        return jnp.where(form_of(space, len(y.y), "NAIS").singular(y.y), -jnp.inf, value)
