"""From where a search stopped to a verdict: limits, the peak's shape, and reasons for doubt."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pfjax.inference.optimize.hessian import conditional_sd, smooth_peak
from pfjax.inference.optimize.lbfgs import LBFGS, Summit
from pfjax.inference.optimize.limits import SAME, in_cusp, onto_limits, probe_limits
from pfjax.inference.optimize.objective import Objective, Vector
from pfjax.inference.optimize.quadratic import Mask, Matrix, Quadratic, named
from pfjax.inference.optimize.standard_errors import MOST_PARAMETERS, rough_peak

# A point has converged if Newton's method promises less than this.
_CONVERGED = 1e-3


@dataclasses.dataclass
class Ending:
    point: Vector
    value: float
    held: Mask
    peak: Quadratic | None = None
    # Why this may not be a maximum, and what else a reader should know.
    doubts: list[str] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)
    starts: tuple[float, ...] = ()


def smooth_ending(
    objective: Objective, method: LBFGS, summits: Sequence[Summit], *, stderr: bool
) -> Ending:
    best = max(summits, key=lambda summit: summit.value)
    held, higher = probe_limits(objective, best.point, best.value)
    for _ in range(len(held)):
        if higher is None or not best.finished:
            break
        ((best,),) = dataclasses.replace(method, starts=1).search([objective], higher[None])
        held, higher = probe_limits(objective, best.point, best.value)
    held |= in_cusp(objective, best.point, best.value, held)
    ending = Ending(best.point, best.value, held, starts=tuple(float(s.value) for s in summits))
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


def _check_smooth(objective: Objective, ending: Ending, *, finished: bool) -> None:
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


def rough_ending(
    objective: Objective, point: Vector, value: float, covariance: Matrix, *, stderr: bool
) -> Ending:
    ending = Ending(point, value, np.zeros(len(point), bool))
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
    ending = Ending(point, value, peak.held, peak)
    if not settled:
        ending.doubts.append(
            "The quadratic fitted around it did not settle. Start from here, with more "
            "evaluations or more particles."
        )
    return ending


def _listed(names: Sequence[str], mask: Mask) -> str:
    return ", ".join(names[index] for index in np.flatnonzero(mask).tolist())
