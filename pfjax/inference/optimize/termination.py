"""From the point where a search stopped to a `Maximum`: bounds, curvature and convergence.

`finish_with_hessian` serves a smooth likelihood and `finish_with_regression` a noisy one. Each
returns a `SearchResult`, which `conclude` puts into the model's own names, with a sentence for each
thing that a reader should know.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pfjax.inference.coordinates import Coordinates
from pfjax.inference.curvature import Mask, Quadratic, Vector, conditional_sd, named
from pfjax.inference.optimize import standard_errors
from pfjax.inference.optimize.base import LocalMaximum, Optimizer
from pfjax.inference.optimize.maximum import Maximum
from pfjax.inference.optimize.objective import Objective

# Log-likelihoods closer than this count as equal.
_SAME = 1e-6
# A point has converged if a Newton step would gain less than this. A dear filter's gradient is
# not quite exact, and its value has a far larger Monte Carlo error.
_CONVERGED, _CONVERGED_IF_DEAR = 1e-3, 0.02
# The distances from a bound at which the value is tried, as shares of a typical move.
_TRIAL_DISTANCES = np.array([1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.5])
# A parameter is all but on its bound if it is within this many standard errors of it, which is a
# loss of 0.03, and within this share of a typical move. Without the second it is merely vague.
_NEAR_ERRORS, _NEAR_MOVES = 0.25, 0.01
# Above this s.d. over keys, a particle likelihood's maximum says more of the key than of the data.
_TOO_NOISY = 3.0


@dataclasses.dataclass
class SearchResult:
    """The end of a search, after its checks.

    Attributes:
        point, value: The estimates, and the objective there.
        active_bounds: Which parameters are on a bound.
        quadratic: The objective's local shape, if standard errors were measured.
        doubts: Each reason why this may not be a maximum. With none, the search has converged.
        remarks: What else a reader should know.
        starts: The value that each local search reached.
    """

    point: Vector
    value: float
    active_bounds: Mask
    quadratic: Quadratic | None = None
    doubts: list[str] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)
    starts: tuple[float, ...] = ()


def finish_with_hessian(
    objective: Objective, method: Optimizer, ends: Sequence[LocalMaximum], *, stderr: bool
) -> SearchResult:
    """Check the highest of the `ends` of a smooth search, and measure its Hessian if `stderr`.

    If the search stopped beside a bound although the value is higher further inside, `method`
    continues from there.
    """
    best = max(ends, key=lambda end: end.value)
    active, higher = _probe_bounds(objective, best.point, best.value)
    for _ in range(len(active)):
        if higher is None or not best.finished:
            break
        best = method.local_maximum(objective, higher[None])
        active, higher = _probe_bounds(objective, best.point, best.value)
    active |= _in_cusp(objective, best.point, best.value, active)
    active |= _within_slack(objective, best.point, best.value)
    starts = tuple(float(end.value) for end in ends)
    result = SearchResult(best.point, best.value, active, starts=starts)
    if stderr:
        objective.evaluator.begin("standard errors")
        autodiff = method.hessian == "autodiff"
        local = standard_errors.by_hessian(objective, best.point, active, autodiff=autodiff)
        result.point, result.value, result.quadratic = local.point, local.value, local
    result.doubts = _doubts(objective, result, method, finished=best.finished)
    _move_onto_bounds(objective, result, slack=_SAME + objective.slack * active.sum())
    if lower := [value for value in result.starts if value < max(result.starts) - 0.1]:
        result.remarks.append(
            f"{len(lower)} of {len(ends)} starts ended lower, the best of them by "
            f"{result.value - max(lower):.3g}: there may be other maxima."
        )
    return result


def finish_with_regression(
    objective: Objective, end: LocalMaximum, *, stderr: bool
) -> SearchResult:
    """Refine the end of a search with no gradient by a fitted quadratic, if `stderr` is wanted."""
    result = SearchResult(end.point, end.value, np.zeros(len(end.point), bool))
    if not stderr:
        return result
    objective.evaluator.begin("standard errors")
    noise = objective.noise(end.point)
    if len(end.point) > standard_errors.MOST_PARAMETERS or noise == np.inf:
        result.remarks.append(
            "No standard errors: with a particle filter they need a finite value under every key, "
            f"and at most {standard_errors.MOST_PARAMETERS} parameters."
        )
        return result
    local, value, settled = standard_errors.by_regression(objective, end, noise)
    result = SearchResult(local.point, value, local.active_bounds, local)
    _move_onto_bounds(objective, result, slack=3 * noise + _SAME)
    if not settled:
        result.doubts.append(
            "The quadratic fitted around it did not settle. Start from here, with more "
            "evaluations or more particles."
        )
    return result


def _probe_bounds(objective: Objective, point: Vector, value: float) -> tuple[Mask, Vector | None]:
    """Find the parameters that are on a bound, and a higher point further inside, if there is one.

    A parameter is on a bound if the value does not fall as it moves towards the bound, and falls as
    it moves away. Only values can tell: the gradient in unconstrained coordinates always vanishes
    near a bound, as does that of an s.d. at zero, so a search may stop there wrongly.
    """
    bound, inward = objective.bounds.nearest(point)
    distance, typical = np.abs(point - bound), objective.bounds.typical(point)
    active = np.zeros(len(point), bool)
    higher, highest = None, value + _SAME
    for index in _free_to_approach(objective, point, value):
        distances = _TRIAL_DISTANCES * typical[index]
        distances = distances[distances > 2 * distance[index]]
        if not len(distances):
            continue
        trials = np.tile(point, (len(distances), 1))
        trials[:, index] = bound[index] + inward[index] * distances
        values = objective.few_values(trials)
        active[index] = np.any(values < value - _SAME)
        if values.max() > highest:
            higher, highest = trials[values.argmax()], values.max()
    return active, higher


def _free_to_approach(objective: Objective, point: Vector, value: float) -> np.ndarray:
    """List the parameters that can move halfway to their nearer bound with almost no change."""
    bound, _ = objective.bounds.nearest(point)
    index = np.flatnonzero(objective.bounds.bounded)
    if not len(index):
        return index
    trials = np.tile(point, (len(index), 1))
    trials[np.arange(len(index)), index] = (point + bound)[index] / 2
    # A density that is infinite at the bound draws a search on until rounding stops it.
    touching = np.abs(point - bound) <= 1e-12 * np.abs(bound) + 1e-100
    # A real gain shows that the search stopped short of the bound, for some other reason.
    gains = objective.few_values(trials) - value
    return index[((gains >= -_SAME) & (gains < 10 * _CONVERGED)) | touching[index]]


def _in_cusp(objective: Objective, point: Vector, value: float, active: Mask) -> Mask:
    """Find the parameters whose maximum is only a sharp turn, just short of a bound.

    Draws that are scaled by `sqrt(1 - rho^2)` give a simulated likelihood such a cusp near
    `rho = 1`. Its curvature suggests a tiny standard error, yet two such errors further inside,
    the value has hardly fallen.
    """
    bounds = objective.bounds
    bound, inward = bounds.nearest(point)
    distance, typical = np.abs(point - bound), bounds.typical(point)
    cusp = ~active & bounds.bounded & (distance < _NEAR_MOVES * typical)
    if cusp.any():
        sd = conditional_sd(objective.gradients, bounds, point)
        cusp &= (distance < sd) & (sd < 0.1 * typical)
    if cusp.any():
        # A true quadratic would have fallen by 2 there.
        cusp[cusp] = objective.few_values((point + np.diag(2 * sd * inward))[cusp]) > value - 0.5
    return cusp


def _within_slack(objective: Objective, point: Vector, value: float) -> Mask:
    """Find the parameters that are off a bound only by the Monte Carlo error of the objective.

    Moving one to its bound loses less than the objective's slack, and moving it well in loses more.
    """
    bounds, near = objective.bounds, np.zeros(len(point), bool)
    if objective.slack:
        (bound, inward), typical = bounds.nearest(point), bounds.typical(point)
        near = bounds.bounded & (np.abs(point - bound) < objective.sd)
        moves = bounds.inside(np.where(near, bound, point)) - point, 0.5 * inward * typical
    if near.any():
        out, back = (objective.few_values((point + np.diag(move))[near]) for move in moves)
        near[near] = (out > value - objective.slack) & (back < value - 2 * objective.slack)
    return near


def _move_onto_bounds(objective: Objective, result: SearchResult, *, slack: float) -> None:
    """Put parameters exactly on their active bounds, while that costs no more than `slack`."""
    bound, _ = objective.bounds.nearest(result.point)
    floor = result.value - slack
    for index in np.flatnonzero(result.active_bounds):
        trial = np.where(np.arange(len(bound)) == index, bound, result.point)
        (there,) = objective.few_values([trial])
        if there >= floor:
            result.point, result.value = trial, there


def _doubts(
    objective: Objective, result: SearchResult, method: Optimizer, *, finished: bool
) -> list[str]:
    """Test the first- and second-order conditions, and explain each one that fails."""
    bounds, local, point = objective.bounds, result.quadratic, result.point
    if local and not local.reliable:
        return ["Rounding error swamps the gradient here, so it has no standard errors."]
    enough = max(_CONVERGED_IF_DEAR if objective.dear else _CONVERGED, objective.slack)
    if local and local.gain < enough and not local.undetermined.any():
        return []
    doubts = [
        f"It may be a saddle point: the value curves upwards along {', '.join(group)}."
        for group in named(local.convex if local else [], objective.names)
    ]
    if not finished:
        return [*doubts, f"{method.name} ran out of iterations. Raise them, or start from here."]
    sd = conditional_sd(objective.gradients, bounds, point)
    _, (gradient,) = objective.gradients([point])
    steep = ~result.active_bounds & (np.abs(gradient) * sd > np.sqrt(2 * enough))
    if steep.any() or (local and local.gain >= enough):
        nudged = np.clip(point + np.diag(0.01 * np.sign(gradient) * sd), *bounds)
        edge = steep & (objective.few_values(nudged) == -np.inf)
        doubts.append(
            f"The value still rises in {_listed(objective, edge)}, up to points with no "
            "likelihood, such as those with no unique stable solution."
            if edge.any()
            else "The gradient is not zero, but no step gains. Try Annealing(), or another start."
        )
    return doubts


def conclude(
    objective: Objective, coordinates: Coordinates, result: SearchResult, method: str
) -> Maximum:
    """Turn a search's result into a `Maximum`, with its covariance and its notes."""
    names, local = coordinates.names, result.quadratic
    covariance = np.full((len(names), len(names)), np.nan)
    flat: tuple[tuple[str, ...], ...] = ()
    if local and local.reliable:
        known = ~(local.active_bounds | local.undetermined)
        covariance = np.where(np.outer(known, known), local.covariance, np.nan)
        # A regression's negative curvature is more likely its own error than a saddle point.
        flat = named(local.flat + ([] if objective.smooth else local.convex), names)
    at_bound, bound_notes = _at_bound(objective, result, np.sqrt(np.diag(covariance)))
    posterior = objective.evaluator.target.prior is not None
    prior = float(coordinates.log_prior_at(result.point)) if posterior else 0.0
    noise = objective.noise(result.point)
    notes = [f"Not converged. {doubt}" for doubt in result.doubts]
    start, end = np.abs(coordinates.start_values), np.abs(result.point)
    far = ~result.active_bounds & (start > 0) & ((end > 1e3 * start) | (1e3 * end < start))
    if result.doubts and far.any():
        notes.append(
            f"{_listed(objective, far)} moved by a factor of over 1000, so there may be no "
            "maximum. Fix or bound some parameters, or use posterior=True."
        )
    notes += [*bound_notes, *map(_flat_note, flat), *result.remarks, *_noise_notes(noise)]
    return Maximum(
        params={name: float(value) for name, value in coordinates.point_at(result.point).items()},
        log_likelihood=float(result.value - prior),
        log_posterior=float(result.value) if posterior else None,
        covariance=pd.DataFrame(covariance, index=names, columns=names),
        at_bound=at_bound,
        flat=flat,
        converged=not result.doubts,
        method=method,
        notes=tuple(notes),
        log_likelihood_sd=noise,
        starts=result.starts,
        evaluations=objective.evaluations,
    )


def _noise_notes(noise: float) -> list[str]:
    """Write a note on the log-likelihood's s.d. over keys, if it is too large."""
    note = f"The log-likelihood's s.d. over keys is {noise:.2g}: use more particles."
    return [note] if noise > _TOO_NOISY else []


def _at_bound(
    objective: Objective, result: SearchResult, stderr: Vector
) -> tuple[dict[str, float], list[str]]:
    """Map the parameters on or very near a bound to that bound, and write a note on each."""
    nearest, _ = objective.bounds.nearest(result.point)
    typical = objective.bounds.typical(result.point)
    distance = np.abs(result.point - nearest)
    near = distance < np.minimum(_NEAR_ERRORS * stderr, _NEAR_MOVES * typical)
    at_bound, notes = {}, []
    for index in np.flatnonzero(result.active_bounds | near).tolist():
        name, bound = objective.names[index], float(nearest[index])
        at_bound[name] = bound
        if near[index]:
            errors = distance[index] / stderr[index]
            notes.append(
                f"{name} is all but on its bound, {bound:.8g}: {errors:.2g} standard errors away."
            )
        elif bound == 0:
            notes.append(f"{name} goes to zero, its bound.")
        else:
            notes.append(f"{name} is on its bound, {bound:.8g}.")
    if result.active_bounds.any() and np.isfinite(stderr).any():
        fixed = _listed(objective, result.active_bounds)
        notes.append(f"The standard errors take {fixed} as known.")
    return at_bound, notes


def _flat_note(group: Sequence[str]) -> str:
    names = ", ".join(group)
    if len(group) == 1:
        return f"The data do not determine {names}: the maximum is flat in it."
    return f"The data do not tell {names} apart: the maximum is flat along a mix of them."


def _listed(objective: Objective, mask: Mask) -> str:
    return ", ".join(np.array(objective.names)[mask])
