"""The quadratic at a smooth peak, from its Hessian.

Central differences of the exact gradient give the Hessian to about seven digits. Differentiating
twice gives all of them, but compiles the likelihood again, which takes longer than most searches.
"""

import dataclasses

import numpy as np

from pfjax.inference.optimize.objective import Objective, Vector
from pfjax.inference.optimize.quadratic import Mask, Matrix, Quadratic

# Relative to the diagonal, the Hessian is right to about this.
_PRECISION = 1e-8
# A parameter whose error would be over 1e4 typical moves has no effect.
_NO_EFFECT = 1e-8


def conditional_sd(objective: Objective, point: Vector) -> Vector:
    """Roughly, each parameter's error given all the others; at most a typical move."""
    box = objective.box
    typical = box.typical(point)
    steps = 1e-6 * box.nearest(point)[1] * np.clip(np.abs(point), 1e-3 * typical, typical)
    values, slopes = objective.slopes([point, *(point + np.diag(steps))])
    bends = np.abs((np.diag(slopes[1:]) - slopes[0]) / steps) * np.isfinite(values[1:])
    return np.maximum(bends, typical**-2) ** -0.5


def smooth_peak(
    objective: Objective, point: Vector, held: Mask, *, autodiff: bool
) -> tuple[Quadratic, float]:
    """The quadratic and the value at `point`, after Newton's method has finished the climb."""
    peak = _measure(objective, point, held, autodiff)
    (value,) = objective.values([point])
    for _ in range(3 if peak.reliable else 0):
        before = peak
        peak, value = _newton(objective, peak, value)
        # On a curved ridge the Hessian is singular only where the slope is zero.
        if peak is before or (before.gain < 1e-6 and not before.undetermined.any()):
            break
        peak = _measure(objective, peak.point, held, autodiff)
    return peak, value


def _newton(objective: Objective, peak: Quadratic, value: float) -> tuple[Quadratic, float]:
    box = objective.box
    for _ in range(3):
        point = peak.point + peak.newton_step
        if peak.gain < 1e-20 or np.any((point < box.lower) | (point > box.upper)):
            break
        (there,), (slope,) = objective.slopes([point])
        moved = dataclasses.replace(peak, point=point, slope=slope)
        if there < value - 1e-12 * abs(value) or moved.gain >= peak.gain:
            break
        peak, value = moved, there
    return peak, value


def _measure(objective: Objective, point: Vector, held: Mask, autodiff: bool) -> Quadratic:
    sd = conditional_sd(objective, point)
    _, (slope,) = objective.slopes([point])

    def rounding(hessian: Matrix) -> Vector:
        """It shows as asymmetry. The row sums bound its effect on the eigenvalues (Gershgorin)."""
        return np.abs(hessian - hessian.T) @ (sd * ~held) * (sd * ~held)

    hessian = objective.hessian(point) if autodiff else None
    if hessian is None or not np.isfinite(hessian).all():
        hessian = _differences(objective, point, slope, 1e-4 * sd)
        if rounding(hessian).max() > 1e-5:
            hessian = min(
                hessian,
                _differences(objective, point, slope, 3e-3 * sd),
                key=lambda h: rounding(h).max(),
            )
    error = _PRECISION * np.abs(np.diag(hessian)) + 2 * rounding(hessian) / sd**2
    reliable = bool(rounding(hessian).max() < 0.05)
    # What slope is left bends a curved ridge by about the slope over the parameter's size.
    leftover = 4 * np.abs(slope) / np.maximum(np.abs(point), sd)
    resolution = error + leftover + _NO_EFFECT / objective.box.typical(point) ** 2
    # A row along a held parameter is one-sided, and less exact than its column.
    hessian = np.where(held[:, None] & ~held, hessian.T, hessian)
    return Quadratic(point, slope, -(hessian + hessian.T) / 2, np.diag(resolution), held, reliable)


def _differences(objective: Objective, point: Vector, slope: Vector, steps: Vector) -> Matrix:
    """Central differences of the exact slope; one-sided beside a limit or a point with no value."""
    box, size = objective.box, len(point)
    up = np.minimum(steps, (box.upper - point) / 2)
    down = np.minimum(steps, (point - box.lower) / 2)
    points = point + np.vstack([np.diag(up), -np.diag(down)])
    values, slopes = objective.slopes(points)
    usable = np.isfinite(values)[:, None]
    points, slopes = np.where(usable, points, point), np.where(usable, slopes, slope)
    spans = np.diag(points[:size] - points[size:])
    return (slopes[:size] - slopes[size:]) / np.where(spans > 0, spans, np.inf)[:, None]
