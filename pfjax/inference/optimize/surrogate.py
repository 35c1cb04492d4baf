"""Maximising the likelihood of a model that is linear given its volatilities, in rounds.

An importance sampler's weights have so long a tail that its likelihood under one key has peaks that
a single draw makes. So the search never climbs that. Each round fixes some draws at the present
point, and climbs their mean log-weight, which a filter's `Surrogate` computes:

1. From each start, rounds on a lower bound find the peaks cheaply.
2. From the best peaks, rounds of the Monte Carlo EM algorithm (Wei and Tanner, 1990) remove the
   bound's bias.
3. Louis's (1982) identity turns the last round's Hessian into that of the log-likelihood.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from pfjax.errors import ModelError
from pfjax.filters.base import Surrogate
from pfjax.inference.curvature import Points, Vector, conditional_sd
from pfjax.inference.likelihood import ArrayLikelihood, Likelihood
from pfjax.inference.optimize.base import Optimizer, off_the_bounds
from pfjax.inference.optimize.lbfgs import LBFGS, further_starts
from pfjax.inference.optimize.maximum import Maximum
from pfjax.inference.optimize.objective import Objective, Row, SearchTarget, stack
from pfjax.inference.optimize.standard_errors import less_missing_information
from pfjax.inference.optimize.termination import SearchResult, finish_with_hessian
from pfjax.runtime.devices import spread

_MOST_ROUNDS, _ITERATIONS_A_ROUND = 15, 25
# The rounds on the lower bound stop when one gains less than this for each parameter.
_SETTLED = 0.01
# Peaks of the bound this far below its highest are followed too, up to this number in all.
_WITHIN, _MOST_PEAKS = 4.0, 3
# Two points are the same peak if they are within this distance, in conditional standard errors.
_APART = 2.0
# The peaks' likelihoods are compared on this many sets of draws.
_COMPARISONS = 4
# A value within this share of its range from a bound is on an edge, and leaving it may cost this.
_EDGE, _INSIDE = 0.02, 0.5
# EM is slow where the data say little. Its rounds add this share of the curvature that it lacks,
# if they have this many draws for each parameter.
_BOOST, _DRAWS_TO_BOOST = 0.7, 8
# Without that boost, or with many log-variances, one round's gain does not show that EM has
# settled, so it makes at least this many.
_FEWEST_ROUNDS = 8
# The lower bound's first rounds move far, so the parameters' scales are measured again in this one.
_RESCALE = 3
# Values that differ by less than this are equal, as far as a round's draws can tell.
_SLACK = 0.05
# The scores' variance is measured on this many draws, or on this many sets if that is fewer.
_SCORES, _MOST_SETS = 1600, 12
# The searches of this many data sets are held in memory together.
TOGETHER = 16
# In `track`, the parameters' scales are measured once for this many data sets.
_SCALES_LAST = 16
# The likelihood's s.d. is measured over this many keys. Above the limit, the filter's density fits
# so badly that every key may miss the paths with the largest weights.
_KEYS, _ROUGH = 8, 1.0


@dataclasses.dataclass
class _Climb:
    """One local search, whose objective holds its own draws. `gain` is that of its last round."""

    objective: Objective
    point: Vector
    value: float = -np.inf
    gain: float = np.inf
    # Whether the objective's `sd` was measured under draws of the present kind, near this point.
    scaled: bool = False


@dataclasses.dataclass
class SurrogateSearch:
    """The search of this module for one likelihood.

    Attributes:
        lik: The likelihood that is wanted.
        surrogate: The filter that stands in for its own.
        method: The user's settings, with the number of starts filled in.
    """

    lik: Likelihood
    surrogate: Surrogate
    method: LBFGS

    @classmethod
    def of(cls, lik: Likelihood, method: Optimizer, starts: Points) -> "SurrogateSearch | None":
        """Plan the search, or return None if the filter, the method or the model rules it out."""
        plain = not (lik.core.presample or lik.core.prefilter or lik.model.has_prior_term)
        if not (plain and isinstance(method, LBFGS)):
            return None
        if (surrogate := lik.filter.surrogate(lik.model.attempt(None))) is None:
            return None
        usual = max(4, starts.shape[1] // 2) if surrogate.explores and len(starts) == 1 else 1
        count = max(method.starts or usual, len(starts))
        return cls(lik, surrogate, dataclasses.replace(method, starts=count))

    def begin(self, objectives: Sequence[Objective], start: Vector) -> None:
        """Give each objective the density at `start`, so that it can be evaluated."""
        self._refit([_Climb(one, start) for one in objectives])

    def run(
        self, objectives: Sequence[Objective], starts: Points, *, stderr: bool
    ) -> Iterator[SearchResult]:
        """Yield the result of each objective, which `begin` has prepared at the first start."""
        for first in range(0, len(objectives), TOGETHER):
            chosen = objectives[first : first + TOGETHER]
            for one, (peaks, tried) in zip(chosen, self._search(chosen, starts), strict=True):
                result = self._finish(peaks, stderr=stderr)
                one.evaluations += sum(climb.objective.evaluations for climb in tried)
                yield result

    def track(self, objectives: Sequence[Objective], starts: Points) -> Iterator[Vector]:
        """Search the first objective, and follow its peak through the others by EM alone.

        Each must differ little from the one before. Only the first needs `begin`.
        """
        climb = self._search(objectives[:1], starts)[0][0][0]
        yield climb.point
        for count, objective in enumerate(objectives[1:], 1):
            inside = off_the_bounds(climb.objective, climb.point, _SLACK)
            objective.sd = climb.objective.sd
            climb = _Climb(objective, inside, scaled=bool(count % _SCALES_LAST))
            self._redraw([climb])
            self._rounds([climb], "EM", self._enough(climb), self._redraw)
            if climb.value == -np.inf:
                raise ModelError(f"Window {count + 1} has no likelihood at the last estimates.")
            yield climb.point
            objectives[count - 1].y = None

    def _search(
        self, objectives: Sequence[Objective], starts: Points
    ) -> list[tuple[list[_Climb], list[_Climb]]]:
        """Return each objective's peaks, the highest first, and all of its local searches."""
        tried = [self._climbs(one, starts) for one in objectives]
        self._refit([climb for own in tried for climb in own[1:]])
        settled = _SETTLED * starts.shape[1]
        self._rounds([*chain(*tried)], "lower bound", settled, self._refit, rescale=_RESCALE)
        peaks = [self._to_follow(own, starts[0]) for own in tried]
        climbs = [*chain(*peaks)]
        for climb in climbs:
            climb.gain, climb.scaled = np.inf, False
        self._redraw(climbs)
        fewest = 1 if self.surrogate.explores and self._boost(climbs[0]) else _FEWEST_ROUNDS
        self._rounds(climbs, "EM", self._enough(climbs[0]), self._redraw, fewest=fewest)
        return list(zip(map(self._ranked, peaks), tried, strict=True))

    def _boost(self, climb: _Climb) -> float:
        return _BOOST * (self.surrogate.draws >= _DRAWS_TO_BOOST * len(climb.point))

    def _enough(self, climb: _Climb) -> float:
        """Give about what a round of EM gains from the noise of its draws alone."""
        return len(climb.point) / self.surrogate.draws / 2

    def _redraw(self, climbs: Sequence[_Climb]) -> None:
        self._refit(climbs, safe=True)
        self._draw(climbs, self._boost(climbs[0]))

    def _climbs(self, objective: Objective, starts: Points) -> list[_Climb]:
        """Make a local search from each start, with an objective of its own."""
        count, climbs = self.method.starts or 1, []
        if count > len(starts):
            others = further_starts(objective, starts[0], count - len(starts))
            starts = np.vstack([starts, objective.bounds.constrain(others)])
        for start in starts:
            own = copy.copy(objective)
            own.evaluations, own.slack = 0, _SLACK
            climbs.append(_Climb(own, start))
        return climbs

    def _to_follow(self, climbs: list[_Climb], start: Vector) -> list[_Climb]:
        """Choose where EM starts. Any new search is added to `climbs` too.

        The lower bound favours the edges, such as an s.d. of zero, since it is exact there. So a
        peak on an edge is also tried from inside, or only from just inside if rounds are dear.
        """
        peaks, bounds = _peaks(climbs), climbs[0].objective.bounds
        best = peaks[0].point
        edge = np.abs(best - bounds.nearest(best)[0]) < _EDGE * bounds.typical(best)
        for peak in peaks:
            drop = _SLACK if self.surrogate.explores else _INSIDE
            peak.point = off_the_bounds(peak.objective, peak.point, drop)
        if self.surrogate.explores and edge.any():
            climbs.append(_Climb(copy.copy(peaks[0].objective), np.where(edge, start, best)))
            climbs[-1].objective.evaluations = 0
            peaks.append(climbs[-1])
        return peaks

    def _rounds(
        self,
        climbs: list[_Climb],
        name: str,
        enough: float,
        renew: Callable[[Sequence[_Climb]], None],
        *,
        fewest: int = 1,
        rescale: int | None = None,
    ) -> None:
        """Climb and then `renew` the draws, until a round gains less than `enough`.

        It makes at least `fewest` rounds, and measures the scales anew in the round `rescale`.
        """
        iterations = min(self.method.iterations, _ITERATIONS_A_ROUND)
        tolerance = max(self.method.tolerance, min(enough / 20, _SLACK))
        brief = dataclasses.replace(
            self.method, starts=1, iterations=iterations, tolerance=tolerance
        )
        for count in range(1, _MOST_ROUNDS + 1):
            climbs[0].objective.evaluator.begin(f"{name}, round {count}")
            for one in climbs:
                one.value = one.objective.gradients([one.point])[0][0]
            if not (climbs := [one for one in climbs if one.value > -np.inf]):
                return
            # Measuring the scales costs more than a round, if there are many parameters.
            for one, own in ((one, one.objective) for one in climbs):
                if not one.scaled or count == rescale:
                    own.sd, one.scaled = conditional_sd(own.gradients, own.bounds, one.point), True
            points = np.array([[one.point] for one in climbs])
            found = brief.search_many([one.objective for one in climbs], points)
            for one, (end,) in zip(climbs, found, strict=True):
                one.point, one.value, one.gain = end.point, end.value, end.value - one.value
            if not (climbs := [one for one in climbs if one.gain > enough or count < fewest]):
                return
            renew(climbs)

    def _refit(self, climbs: Sequence[_Climb], *, safe: bool = False) -> None:
        """Fit each search's importance density at its point."""
        rows = [
            Row(one.point, one.objective.data, one.objective.key_data, float(safe))
            for one in climbs
        ]
        _renew(_with_density, climbs, rows)

    def _draw(self, climbs: Sequence[_Climb], boost: float) -> None:
        """Give each search new paths, which are drawn given the data at its point."""
        objectives = [one.objective for one in climbs]
        rows = [
            Row(climb.point, self.surrogate.without_draws(one.y), one.fresh_keys(1)[0], boost)
            for climb, one in zip(climbs, objectives, strict=True)
        ]
        _renew(_with_draws, climbs, rows)

    def _ranked(self, climbs: list[_Climb]) -> list[_Climb]:
        """Keep the distinct peaks at which EM ended, in falling order of their likelihoods."""
        values = []
        for _ in range(_COMPARISONS * (len(climbs) > 1)):
            self._draw(climbs, 0.0)
            values.append([one.objective.gradients([one.point])[0][0] for one in climbs])
        for climb, own in zip(climbs, np.transpose(values), strict=False):
            climb.value = own.mean()
        return _peaks(climbs)

    def _finish(self, peaks: list[_Climb], *, stderr: bool) -> SearchResult:
        """Take a last plain EM step at the highest peak, and check and describe where it ends."""
        best, own, enough = peaks[0], peaks[0].objective, self._enough(peaks[0])
        self._draw([best], 0.0)
        tolerance = max(self.method.tolerance, min(enough / 100, _SLACK / 100))
        final = dataclasses.replace(self.method, starts=1, tolerance=tolerance)
        ends = next(final.search_many([own], best.point[None, None]))
        result = finish_with_hessian(own, final, ends, stderr=stderr)
        if best.gain > max(10 * enough, 2 * _SLACK):
            result.doubts.append("The rounds did not settle. Start from here, with more draws.")
        if result.quadratic and result.quadratic.reliable:
            scores = self._scores(best)
            result.quadratic, vague = less_missing_information(result.quadratic, scores)
            result.remarks += [
                f"The likelihood is nearly flat in {', '.join(np.array(own.names)[vague])}, so the "
                "estimate varies with the key, and the true standard error may be larger."
            ] * bool(vague.any())
        result.starts = tuple(result.value + peak.value - best.value for peak in peaks)
        result.remarks += [_other_peak(best, peak) for peak in peaks[1:]]
        return result

    def _scores(self, climb: _Climb) -> Points:
        """Compute the gradient of each path's log-weight, for several sets of new paths."""
        count = min(-(-_SCORES // self.surrogate.draws), _MOST_SETS)
        copies = [_Climb(copy.copy(climb.objective), climb.point) for _ in range(count)]
        self._draw(copies, 0.0)
        rows = stack([Row(climb.point, one.objective.y, None) for one in copies])
        return np.concatenate(spread(_path_scores, climb.objective.evaluator.target, rows))

    def with_own_value(self, fit: Maximum, objective: Objective) -> Maximum:
        """Replace the surrogate's value by the likelihood's own, with its s.d. over keys."""
        core, key = self.lik.core, objective.key
        core = dataclasses.replace(core, y=jax.device_put(objective.data))
        keys = jax.numpy.append(key[None], jax.random.split(key, _KEYS - 1))
        values = np.asarray(_over_keys(core, core.model.complete(fit.params), keys))
        change, noise = float(values[0]) - fit.log_likelihood, float(np.std(values, ddof=1))
        rough = (
            f"The log-likelihood's s.d. over keys is {noise:.2g}, so it is probably too low, and "
            "perhaps by many times that. Use more particles or draws before you compare it."
        )
        return dataclasses.replace(
            fit,
            log_likelihood=float(values[0]),
            log_posterior=None if fit.log_posterior is None else fit.log_posterior + change,
            log_likelihood_sd=noise,
            starts=tuple(value + change for value in fit.starts),
            notes=(*fit.notes, *[rough] * (noise > _ROUGH)),
        )


def _peaks(climbs: Sequence[_Climb]) -> list[_Climb]:
    """Keep the highest of the searches that ended apart, in falling order."""
    kept: list[_Climb] = []
    for climb in sorted(climbs, key=lambda one: -one.value):
        high = not kept or climb.value > kept[0].value - _WITHIN
        if high and all(np.linalg.norm(_gaps(other, climb)) > _APART for other in kept):
            kept.append(climb)
    return kept[:_MOST_PEAKS]


def _gaps(first: _Climb, second: _Climb) -> Vector:
    return np.abs(first.point - second.point) / np.maximum(first.objective.sd, second.objective.sd)


def _other_peak(best: _Climb, other: _Climb) -> str:
    gaps, names = _gaps(best, other), best.objective.names
    chosen = [index for index in np.argsort(-gaps)[:4] if gaps[index] > gaps.max() / 3]
    place = ", ".join(f"{names[index]} = {other.point[index]:.3g}" for index in chosen)
    return (
        f"There may be a second peak: another search ended at {place}, where the value is lower by "
        f"about {best.value - other.value:.2g}."
    )


def _renew(program: Callable[..., Any], climbs: Sequence[_Climb], rows: list[Row]) -> None:
    """Replace what each search's objective holds by the result of `program` for its row."""
    if climbs:
        held = spread(program, climbs[0].objective.evaluator.target, stack(rows))
        for index, climb in enumerate(climbs):
            climb.objective.y = jax.tree.map(lambda array, index=index: array[index].copy(), held)


def _at(target: SearchTarget, values: Array) -> tuple[Surrogate, Any]:
    space = target.core.model.state_space(target.point_at(values))
    return cast(Surrogate, target.core.filter), space


def _with_density(target: SearchTarget, row: Row) -> Any:
    surrogate, space = _at(target, row.values)
    return surrogate.with_density(space, row.y, target.key_of(row), row.setting)


def _with_draws(target: SearchTarget, row: Row) -> Any:
    surrogate, space = _at(target, row.values)
    return surrogate.with_draws(space, row.y, target.key_of(row), row.setting)


def _path_scores(target: SearchTarget, row: Row) -> Float[Array, "draws d"]:
    def log_weight(values: Array, index: Array) -> Array:
        surrogate, space = _at(target, values)
        return surrogate.log_weights_at(space, row.y, index)[0]

    paths = np.arange(cast(Surrogate, target.core.filter).draws)
    return jax.vmap(jax.grad(log_weight), (None, 0))(row.values, paths)


@jax.jit
def _over_keys(core: ArrayLikelihood, point: dict[str, Array], keys: Array) -> Array:
    # The density depends on no key, so under `vmap` it is fitted only once.
    return jax.vmap(lambda key: core(point, key))(keys)
