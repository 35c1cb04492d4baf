"""Maximising a simulated likelihood whose importance density is costly to fit.

Each round fits the density at one point, holds it, and climbs. The climb differentiates only the
weights, at a small share of the cost of differentiating the fit too. The density travels beside
the data, as further columns, so that one compilation serves every round and every data set.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from pfjax.filters.base import Filter
from pfjax.inference.coordinates import Coordinates
from pfjax.inference.likelihood import ArrayLikelihood, Likelihood
from pfjax.inference.optimize.lbfgs import LBFGS
from pfjax.inference.optimize.maximum import Maximum
from pfjax.inference.optimize.objective import Objective, Row, SearchTarget, Vector, stack
from pfjax.inference.optimize.termination import SearchResult, conclude, finish_with_hessian
from pfjax.runtime.devices import spread

_MOST_ROUNDS = 12
_STEPS_A_ROUND = 25
# The density has settled when a round gains less than this for each parameter: first for the
# likelihood itself, and then for a lower bound, whose peak is approximate in any case.
_SETTLED = {False: 3e-4, True: 1e-2}
_KEYS = 8


@dataclasses.dataclass
class SurrogateSearch:
    """A likelihood's own target, and the filter that stands in for its own within a round."""

    target: SearchTarget
    held: Filter

    @property
    def bound(self) -> bool:
        return getattr(self.held, "bound", False)

    @property
    def held_target(self) -> SearchTarget:
        core = dataclasses.replace(self.target.core, filter=self.held)
        return dataclasses.replace(self.target, core=core)

    def refit(self, objectives: Sequence[Objective], points: Sequence[Vector]) -> None:
        series = self.target.core.y.shape[1]
        rows = [
            Row(point, one.y[:, :series], None)
            for one, point in zip(objectives, points, strict=True)
        ]
        packed = spread(_with_density, (self.target, self.held), stack(rows), width=1)
        for one, y in zip(objectives, packed, strict=True):
            one.y = np.asarray(y)

    def maxima(
        self,
        method: LBFGS,
        objectives: Sequence[Objective],
        coordinates: Coordinates,
        label: str,
        *,
        stderr: bool,
    ) -> Iterator[Maximum]:
        """The objectives hold the density that was fitted at the start."""
        endings = self._search(method, objectives, coordinates.start_values, stderr=stderr)
        for objective, ending in zip(objectives, endings, strict=True):
            fit = conclude(objective, coordinates, ending, label)
            yield self._with_own_value(fit, objective) if self.bound else fit

    def _search(
        self, method: LBFGS, objectives: Sequence[Objective], start: Vector, *, stderr: bool
    ) -> Iterator[SearchResult]:
        enough = _SETTLED[self.bound] * len(start)
        points, gains = np.tile(start, (len(objectives), 1)), np.full(len(objectives), np.inf)
        steps = min(method.iterations, _STEPS_A_ROUND)
        brief = dataclasses.replace(method, iterations=steps, tolerance=enough / 20)
        for count in range(1, _MOST_ROUNDS + 1):
            moving = np.flatnonzero(gains > enough).tolist()
            if not moving:
                break
            chosen = [objectives[index] for index in moving]
            chosen[0].evaluator.begin(f"L-BFGS, round {count}")
            found = brief.search(chosen, points[moving, None])
            for index, one, (end,) in zip(moving, chosen, found, strict=True):
                gains[index] = end.value - one.values([points[index]])[0]
                points[index] = end.point
            self.refit(chosen, list(points[moving]))
        method = dataclasses.replace(method, tolerance=max(method.tolerance, enough / 1e4))
        summits = method.search(objectives, points[:, None])
        for one, ends, gain in zip(objectives, summits, gains, strict=True):
            ending = finish_with_hessian(one, method, ends, stderr=stderr)
            if gain > 30 * enough:
                ending.doubts.append(
                    "The importance density did not settle. Start from here, with more draws."
                )
            if not self.bound:
                self.refit([one], [ending.point])
                ending.value = float(one.values([ending.point])[0])
            ending.starts = (ending.value,)
            yield ending

    def _with_own_value(self, fit: Maximum, objective: Objective) -> Maximum:
        """In place of a bound, the likelihood's own value and its spread over keys."""
        core, key = self.target.core, objective.key
        core = dataclasses.replace(core, y=jax.device_put(objective.y[:, : core.y.shape[1]]))
        keys = jax.numpy.append(key[None], jax.random.split(key, _KEYS - 1))
        values = np.asarray(_over_keys(core, core.model.complete(fit.params), keys))
        change = float(values[0]) - fit.log_likelihood
        remark = (
            "With this many log-variances the search climbs a lower bound, the mean log-weight, so "
            "the estimates and their errors are approximate. The log-likelihood is that of "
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


def held_filter(lik: Likelihood, method: object, starts: int) -> Filter | None:
    """The filter of the rounds, if this search can be made in rounds."""
    single = starts == 1 and getattr(method, "starts", None) in (None, 1)
    if (
        not (single and isinstance(method, LBFGS | None))
        or lik.core.presample
        or lik.core.prefilter
    ):
        return None
    return lik.filter.surrogate(lik.model.attempt(None))


def _with_density(shared: tuple[SearchTarget, Filter], row: Row) -> Float[Array, "T columns"]:
    target, held = shared
    point = dict(zip(target.core.model.params, target.point, strict=True))
    point.update(zip(target.free, row.values, strict=True))
    return held.with_density(target.core.model.state_space(point), row.y)  # type: ignore[attr-defined]


@jax.jit
def _over_keys(core: ArrayLikelihood, point: dict[str, Array], keys: Array) -> Array:
    # The density depends on no key, so it is fitted once.
    return jax.vmap(lambda key: core(point, key))(keys)
