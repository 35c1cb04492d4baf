"""Maximising a simulated likelihood whose importance density is costly to fit.

Each round fits the density at one point, keeps it fixed, and searches. The search differentiates
only the weights, at a small share of the cost of differentiating the fit too. The density's
parameters are passed as further columns of the data, so that one compilation serves every round
and every data set.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, Float

from pfjax.filters.base import Surrogate
from pfjax.inference.curvature import Vector
from pfjax.inference.likelihood import ArrayLikelihood, Likelihood
from pfjax.inference.optimize.base import Optimizer
from pfjax.inference.optimize.maximum import Maximum
from pfjax.inference.optimize.objective import Objective, Row, SearchTarget, stack
from pfjax.inference.optimize.termination import SearchResult, finish_with_hessian
from pfjax.runtime.devices import spread

_MOST_ROUNDS = 12
# The density has settled when a round gains less than this for each parameter. A lower bound on
# the likelihood is given more room, since its maximum is approximate in any case.
_SETTLED, _SETTLED_FOR_BOUND = 3e-4, 1e-2
_KEYS = 8


@dataclasses.dataclass
class SurrogateSearch:
    """A search that alternates between fitting an importance density and maximising under it.

    Attributes:
        lik: The likelihood that is wanted.
        surrogate: The filter that stands in for its own, with a fixed density.
        enough: The rounds stop when one gains less than this.
        brief, final: The methods for each round, and for the search that follows the last round.
    """

    lik: Likelihood
    surrogate: Surrogate
    enough: float
    brief: Optimizer
    final: Optimizer

    @classmethod
    def of(cls, lik: Likelihood, method: Optimizer, starts: np.ndarray) -> "SurrogateSearch | None":
        """Plan the search, or return None if the filter, the method or the starts rule it out."""
        if len(starts) > 1 or lik.core.presample or lik.core.prefilter:
            return None
        if (surrogate := lik.filter.surrogate(lik.model.attempt(None))) is None:
            return None
        enough = (_SETTLED_FOR_BOUND if surrogate.bound else _SETTLED) * starts.shape[1]
        methods = method.for_surrogate(enough)
        return methods and cls(lik, surrogate, enough, *methods)

    def refit(self, objectives: Sequence[Objective], points: Sequence[Vector]) -> None:
        """Fit each objective's density at its point, and store it beside that objective's data."""
        series = self.lik.core.y.shape[1]
        rows = [Row(x, one.y[:, :series], None) for one, x in zip(objectives, points, strict=True)]
        packed = spread(_with_density, objectives[0].evaluator.target, stack(rows), width=1)
        for one, y in zip(objectives, packed, strict=True):
            one.y = np.asarray(y)

    def run(
        self, objectives: Sequence[Objective], start: Vector, *, stderr: bool
    ) -> Iterator[SearchResult]:
        """Yield each objective's result. Each must hold the density that was fitted at `start`."""
        points, gains = np.tile(start, (len(objectives), 1)), np.full(len(objectives), np.inf)
        for count in range(1, _MOST_ROUNDS + 1):
            moving = np.flatnonzero(gains > self.enough).tolist()
            if not moving:
                break
            chosen = [objectives[index] for index in moving]
            chosen[0].evaluator.begin(f"{self.brief.name}, round {count}")
            found = self.brief.search_many(chosen, points[moving, None])
            for index, one, (end,) in zip(moving, chosen, found, strict=True):
                gains[index] = end.value - one.few_values([points[index]])[0]
                points[index] = end.point
            self.refit(chosen, list(points[moving]))
        found = self.final.search_many(objectives, points[:, None])
        for one, ends, gain in zip(objectives, found, gains, strict=True):
            result = finish_with_hessian(one, self.final, ends, stderr=stderr)
            if gain > 30 * self.enough:
                result.doubts.append(
                    "The importance density did not settle. Start from here, with more draws."
                )
            if not self.surrogate.bound:
                self.refit([one], [result.point])
                result.value = float(one.few_values([result.point])[0])
            result.starts = (result.value,)
            yield result

    def with_own_value(self, fit: Maximum, objective: Objective) -> Maximum:
        """Replace a lower bound by the likelihood's own value, and its s.d. over keys."""
        core, key = self.lik.core, objective.key
        core = dataclasses.replace(core, y=jax.device_put(objective.y[:, : core.y.shape[1]]))
        keys = jax.numpy.append(key[None], jax.random.split(key, _KEYS - 1))
        values = np.asarray(_over_keys(core, core.model.complete(fit.params), keys))
        change = float(values[0]) - fit.log_likelihood
        remark = (
            "With this many log-variances the search maximises a lower bound, the mean log-weight, "
            "so the estimates and their errors are approximate. The log-likelihood is that of "
            f"{type(core.filter).__name__} at the estimates."
        )
        return dataclasses.replace(
            fit,
            log_likelihood=float(values[0]),
            log_posterior=None if fit.log_posterior is None else fit.log_posterior + change,
            log_likelihood_sd=float(np.std(values, ddof=1)),
            starts=(float(values[0]),),
            notes=(*(note for note in fit.notes if "s.d. over keys" not in note), remark),
        )


def _with_density(target: SearchTarget, row: Row) -> Float[Array, "T columns"]:
    space = target.core.model.state_space(target.point_at(row.values))
    return cast(Surrogate, target.core.filter).with_density(space, row.y)


@jax.jit
def _over_keys(core: ArrayLikelihood, point: dict[str, Array], keys: Array) -> Array:
    # The density depends on no key, so under `vmap` it is fitted only once.
    return jax.vmap(lambda key: core(point, key))(keys)
