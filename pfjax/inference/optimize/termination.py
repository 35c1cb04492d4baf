"""From where a search stopped to a verdict: limits, the peak's shape, and reasons for doubt.

Which parameters of a smooth peak are on a limit.

In unconstrained coordinates every slope vanishes near a limit, and so does that of an s.d. at
zero in its own units. A search may therefore stop there wrongly, and only values can tell.

An ending in the model's own names, with a sentence for each thing to know about it.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pfjax.inference.coordinates import Bounds, Coordinates
from pfjax.inference.optimize.lbfgs import LBFGS, LocalMaximum
from pfjax.inference.optimize.maximum import Maximum
from pfjax.inference.optimize.objective import Objective, Vector
from pfjax.inference.optimize.standard_errors import (
    MOST_PARAMETERS,
    Mask,
    Matrix,
    Quadratic,
    conditional_sd,
    named,
    rough_peak,
    smooth_peak,
)

# Log-likelihoods closer than this count as equal.
SAME = 1e-6
# A value within this share of a typical move is near its limit.
NEAR_MOVES = 0.01
# Distances from a limit, as shares of a typical move.
_LADDER = np.array([1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.5])


def probe_limits(objective: Objective, point: Vector, value: float) -> tuple[Mask, Vector | None]:
    """The parameters on a limit, and a higher point further inside, if there is one.

    A parameter is on a limit if nothing is lost by going nearer, and something by going away.
    """
    box = objective.box
    limit, inward = box.nearest(point)
    distance, typical = np.abs(point - limit), box.typical(point)
    held = np.zeros(len(point), bool)
    higher, highest = None, value + SAME
    for index in _free_to_approach(objective, point, value):
        rungs = _LADDER * typical[index]
        rungs = rungs[rungs > 2 * distance[index]]
        if not len(rungs):
            continue
        trials = np.tile(point, (len(rungs), 1))
        trials[:, index] = limit[index] + inward[index] * rungs
        values = objective.values(trials)
        held[index] = np.any(values < value - SAME)
        if values.max() > highest:
            higher, highest = trials[values.argmax()], values.max()
    return held, higher


def _free_to_approach(objective: Objective, point: Vector, value: float) -> np.ndarray:
    limit, _ = objective.box.nearest(point)
    index = np.flatnonzero(objective.box.bounded)
    if not len(index):
        return index
    trials = np.tile(point, (len(index), 1))
    trials[np.arange(len(index)), index] = (point + limit)[index] / 2
    # A density that is infinite at the limit draws a search on until rounding stops it.
    touching = np.abs(point - limit) <= 1e-12 * np.abs(limit) + 1e-100
    return index[(objective.values(trials) >= value - SAME) | touching[index]]


def in_cusp(objective: Objective, point: Vector, value: float, held: Mask) -> Mask:
    """The parameters whose peak is only a sharp turn, just short of a limit.

    Draws that are scaled by `sqrt(1 - rho^2)` give a simulated likelihood one near `rho = 1`. Its
    curvature would pass for great precision, but two such errors inward, little has been lost.
    """
    box = objective.box
    limit, inward = box.nearest(point)
    distance, typical = np.abs(point - limit), box.typical(point)
    cusp = ~held & box.bounded & (distance < NEAR_MOVES * typical)
    if cusp.any():
        sd = conditional_sd(objective, point)
        cusp &= (distance < sd) & (sd < 0.1 * typical)
    if cusp.any():
        # The quadratic loses 2 there.
        cusp[cusp] = objective.values((point + np.diag(2 * sd * inward))[cusp]) > value - 0.5
    return cusp


def onto_limits(
    objective: Objective, point: Vector, value: float, held: Mask, *, slack: float = SAME
) -> tuple[Vector, float]:
    """The held parameters exactly on their limits, each if that costs no more than `slack`."""
    limit, _ = objective.box.nearest(point)
    floor = value - slack
    for index in np.flatnonzero(held):
        trial = np.where(np.arange(len(point)) == index, limit, point)
        (there,) = objective.values([trial])
        if there >= floor:
            point, value = trial, there
    return point, value


# A point has converged if Newton's method promises less than this.
_CONVERGED = 1e-3


@dataclasses.dataclass
class SearchResult:
    point: Vector
    value: float
    held: Mask
    peak: Quadratic | None = None
    # Why this may not be a maximum, and what else a reader should know.
    doubts: list[str] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)
    starts: tuple[float, ...] = ()


def finish_with_hessian(
    objective: Objective, method: LBFGS, summits: Sequence[LocalMaximum], *, stderr: bool
) -> SearchResult:
    best = max(summits, key=lambda summit: summit.value)
    held, higher = probe_limits(objective, best.point, best.value)
    for _ in range(len(held)):
        if higher is None or not best.finished:
            break
        ((best,),) = dataclasses.replace(method, starts=1).search([objective], higher[None])
        held, higher = probe_limits(objective, best.point, best.value)
    held |= in_cusp(objective, best.point, best.value, held)
    ending = SearchResult(
        best.point, best.value, held, starts=tuple(float(s.value) for s in summits)
    )
    if stderr:
        objective.evaluator.begin("standard errors")
        autodiff = method.hessian == "autodiff"
        ending.peak, ending.value = smooth_peak(objective, best.point, held, autodiff=autodiff)
        ending.point = ending.peak.point
    _check_smooth(objective, ending, finished=best.finished)
    ending.point, ending.value = onto_limits(objective, ending.point, ending.value, held)
    lower = [value for value in ending.starts if value < max(ending.starts) - 0.1]
    if lower:
        ending.remarks.append(
            f"{len(lower)} of {len(summits)} starts ended lower, the best of them by "
            f"{ending.value - max(lower):.3g}: there may be other peaks."
        )
    return ending


def _check_smooth(objective: Objective, ending: SearchResult, *, finished: bool) -> None:
    names, peak, point = objective.evaluator.target.free, ending.peak, ending.point
    if peak is not None and not peak.reliable:
        ending.doubts.append(
            "Rounding error swamps the gradient here, so it has no standard errors."
        )
        return
    if peak is not None and peak.gain < _CONVERGED and not peak.undetermined.any():
        return
    for group in named(peak.rising, names) if peak else ():
        ending.doubts.append(f"It is a saddle point or a slope along {', '.join(group)}.")
    if not finished:
        ending.doubts.append("L-BFGS ran out of iterations. Raise them, or start from here.")
        return
    sd, (slope,) = conditional_sd(objective, point), objective.slopes([point])[1]
    steep = ~ending.held & (np.abs(slope) * sd > np.sqrt(2 * _CONVERGED))
    if steep.any() or (peak and peak.gain >= _CONVERGED):
        box = objective.box
        nudged = np.clip(point + np.diag(0.01 * np.sign(slope) * sd), box.lower, box.upper)
        edge = steep & (objective.values(nudged) == -np.inf)
        ending.doubts.append(
            f"The value still rises in {_listed(names, edge)}, up to points with no likelihood, "
            "such as those with no unique stable solution."
            if edge.any()
            else "The slope is not zero, but no step gains. Try Annealing(), or another start."
        )


def finish_with_regression(
    objective: Objective, point: Vector, value: float, covariance: Matrix, *, stderr: bool
) -> SearchResult:
    ending = SearchResult(point, value, np.zeros(len(point), bool))
    if not stderr:
        return ending
    objective.evaluator.begin("standard errors")
    noise = objective.noise(point)
    if len(point) > MOST_PARAMETERS or noise == np.inf:
        ending.remarks.append(
            "No standard errors: with a particle filter they need a finite value under every key, "
            f"and at most {MOST_PARAMETERS} parameters."
        )
        return ending
    peak, value, settled = rough_peak(objective, point, value, covariance, noise)
    point, value = onto_limits(objective, peak.point, value, peak.held, slack=3 * noise + SAME)
    ending = SearchResult(point, value, peak.held, peak)
    if not settled:
        ending.doubts.append(
            "The quadratic fitted around it did not settle. Start from here, with more "
            "evaluations or more particles."
        )
    return ending


def _listed(names: Sequence[str], mask: Mask) -> str:
    return ", ".join(names[index] for index in np.flatnonzero(mask).tolist())


# Above this s.d. over keys, a particle likelihood's peak says more of the key than of the data.
_TOO_NOISY = 3.0
# A parameter is as good as on its bound within this many standard errors, which is a loss of 0.03
# in the log-likelihood. It must also be within `NEAR_MOVES`, or it is merely vague.
_NEAR_ERRORS = 0.25


def conclude(
    objective: Objective, coordinates: Coordinates, ending: SearchResult, method: str
) -> Maximum:
    names, peak = coordinates.names, ending.peak
    covariance = np.full((len(names), len(names)), np.nan)
    flat: tuple[tuple[str, ...], ...] = ()
    if peak is not None and peak.reliable:
        known = ~(peak.held | peak.undetermined)
        covariance = np.where(np.outer(known, known), peak.covariance, np.nan)
        # A regression's negative curvature is more likely its own error than a saddle.
        flat = named(peak.flat + ([] if objective.smooth else peak.rising), names)
    at_bound, on_bounds = _bounds(objective.box, names, ending, np.sqrt(np.diag(covariance)))
    posterior = objective.evaluator.target.prior is not None
    prior = float(coordinates.log_prior_at(ending.point)) if posterior else 0.0
    noise = objective.noise(ending.point)
    notes = [f"Not converged. {doubt}" for doubt in ending.doubts]
    notes += _runaways(coordinates, ending) if ending.doubts else []
    notes += [*on_bounds, *map(_flat_note, flat), *ending.remarks]
    if noise > _TOO_NOISY:
        notes.append(f"The log-likelihood's s.d. over keys is {noise:.2g}: use more particles.")
    return Maximum(
        params={name: float(value) for name, value in coordinates.point_at(ending.point).items()},
        log_likelihood=float(ending.value - prior),
        log_posterior=float(ending.value) if posterior else None,
        covariance=pd.DataFrame(covariance, index=names, columns=names),
        at_bound=at_bound,
        flat=flat,
        converged=not ending.doubts,
        method=method,
        notes=tuple(notes),
        log_likelihood_sd=noise,
        starts=ending.starts,
        evaluations=objective.evaluations,
    )


def _bounds(
    box: Bounds, names: Sequence[str], ending: SearchResult, stderr: Vector
) -> tuple[dict[str, float], list[str]]:
    limits = box.nearest(ending.point)[0]
    distance = np.abs(ending.point - limits)
    near = distance < np.minimum(_NEAR_ERRORS * stderr, NEAR_MOVES * box.typical(ending.point))
    at_bound, notes = {}, []
    for index in np.flatnonzero(ending.held | near).tolist():
        name, limit = names[index], float(limits[index])
        at_bound[name] = limit
        if near[index]:
            errors = distance[index] / stderr[index]
            notes.append(
                f"{name} is all but on its bound, {limit:.8g}: {errors:.2g} standard errors away."
            )
        elif limit == 0:
            notes.append(f"{name} goes to zero, its bound.")
        else:
            notes.append(f"{name} is on its bound, {limit:.8g}.")
    if ending.held.any() and np.isfinite(stderr).any():
        held = ", ".join(np.array(names)[ending.held])
        notes.append(f"The standard errors take {held} as known.")
    return at_bound, notes


def _runaways(coordinates: Coordinates, ending: SearchResult) -> list[str]:
    start, end = np.abs(coordinates.start_values), np.abs(ending.point)
    far = ~ending.held & (start > 0) & ((end > 1e3 * start) | (1e3 * end < start))
    names = ", ".join(np.array(coordinates.names)[far])
    note = (
        f"{names} moved by a factor of over 1000, so there may be no maximum. Fix or bound some "
        "parameters, or use posterior=True."
    )
    return [note] if names else []


def _flat_note(group: Sequence[str]) -> str:
    if len(group) == 1:
        return f"The data do not determine {group[0]}: the peak is flat in it."
    return f"The data do not tell {', '.join(group)} apart: the peak is flat along a mix of them."
