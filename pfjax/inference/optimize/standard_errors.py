"""The quadratic at the peak of a particle likelihood, by regression on its values.

Under one key the value jumps wherever resampling picks another particle, so its derivatives say
nothing of its shape. Over a region where it falls by more than it jumps, a regression does. Each
round draws points from the last round's Gaussian, fits all points so far, and moves to the peak.

Every point has a key of its own. Under a common key, part of the error is smooth in the
parameters, and no number of points would average that part out.

The quadratic that describes a peak, and what follows from it: errors and flat directions.

It is `slope @ step - step @ curvature @ step / 2` about `point`, in the parameters' own units.

The quadratic at a smooth peak, from its Hessian.

Central differences of the exact gradient give the Hessian to about seven digits. Differentiating
twice gives all of them, but compiles the likelihood again, which takes longer than most searches.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, optimize, special
from scipy.sparse.csgraph import connected_components

from pfjax.inference.coordinates import Bounds
from pfjax.inference.optimize.objective import Objective, Points, Vector

Matrix = Float[np.ndarray, "d d"]
Mask = Bool[np.ndarray, " d"]


@dataclasses.dataclass(frozen=True)
class Quadratic:
    point: Vector
    slope: Vector
    curvature: Matrix
    # Positive definite. A curvature below this cannot be told from zero.
    resolution: Matrix
    # The parameters on a limit. The rest is conditional on them.
    held: Mask
    # False if rounding error swamps the curvature.
    reliable: bool = True

    def about(self, point: Vector) -> "Quadratic":
        """The same function, expanded at another point."""
        slope = self.slope - self.curvature @ (point - self.point)
        return dataclasses.replace(self, point=point, slope=slope)

    @functools.cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Curvatures as multiples of the resolution, with their directions as columns."""
        inner = np.ix_(~self.held, ~self.held)
        directions = np.zeros((len(self.point), np.sum(~self.held)))
        if self.held.all():
            return np.zeros(0), directions
        sizes, directions[~self.held] = linalg.eigh(self.curvature[inner], self.resolution[inner])
        return sizes, directions

    @property
    def covariance(self) -> Matrix:
        """The inverse curvature over the directions in which there is a peak."""
        sizes, directions = self._spectrum
        firm = sizes > 1
        return directions[:, firm] / sizes[firm] @ directions[:, firm].T

    @property
    def newton_step(self) -> Vector:
        return self.covariance @ self.slope

    @property
    def gain(self) -> float:
        """The rise that the Newton step promises."""
        return float(self.slope @ self.newton_step) / 2

    @property
    def flat(self) -> list[np.ndarray]:
        """Groups of parameters that can move together with no measurable loss."""
        return self._groups(np.abs(self._spectrum[0]) <= 1)

    @property
    def rising(self) -> list[np.ndarray]:
        """Groups along which the point is a trough."""
        return self._groups(self._spectrum[0] < -1)

    @property
    def undetermined(self) -> Mask:
        mask = np.zeros_like(self.held)
        for group in self.flat + self.rising:
            mask[group] = True
        return mask

    def _groups(self, chosen: np.ndarray) -> list[np.ndarray]:
        # A parameter is involved if these directions would hold most of its variance even with
        # a curvature as large as the resolution.
        directions = self._spectrum[1][:, chosen]
        variance = np.sum(directions**2, axis=1)
        share = variance / (variance + np.diag(self.covariance) + 1e-300)
        return linked(directions, (share > 0) & (share >= min(0.5, 0.75 * share.max())))


def linked(directions: np.ndarray, involved: Mask) -> list[np.ndarray]:
    """The involved rows of `directions`, in groups that no direction need join."""
    index = np.flatnonzero(involved)
    if not len(index):
        return []
    rows = directions[index] / np.linalg.norm(directions[index], axis=1, keepdims=True)
    count, labels = connected_components(np.abs(rows @ rows.T) > 0.01, directed=False)
    return [index[labels == label] for label in range(count)]


def named(groups: Sequence[np.ndarray], names: Sequence[str]) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(names[index] for index in group) for group in groups)


# The regression has d^2 / 2 coefficients, and its matrix grows as d^4.
MOST_PARAMETERS = 60
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 7


def rough_peak(
    objective: Objective, point: Vector, value: float, covariance: Matrix, noise: float
) -> tuple[Quadratic, float, bool]:
    """The quadratic, the value at its peak, and whether the rounds settled.

    Args:
        covariance: A first guess of the inverse curvature.
        noise: The s.d. of the value over keys.
    """
    box, size = objective.box, len(point)
    # The points' covariance over the estimates'. A narrow cloud has less bias and more noise.
    heat = max(0.02, min(2 * noise, 1.0), noise)
    count = 2 * max(60, (size + 1) * (size + 2) // 2)
    precision = _inverse(covariance * heat) + np.diag(_box_precision(box))
    points, values = np.zeros((0, size)), np.zeros(0)
    for rounds in range(1, _MOST_ROUNDS + 1):
        drawn = _draw(objective, point, precision, count)
        points, values = (
            np.vstack([points, drawn]),
            np.append(values, objective.fresh_values(drawn)),
        )
        # Limits make the cloud narrower than was asked, and move its middle.
        middle, cloud = drawn.mean(axis=0), _inverse(np.atleast_2d(np.cov(drawn.T)))
        peak = _regress(middle, cloud, points, values).about(point)
        stiffness = _limited(peak.curvature / heat, precision)
        step = _best_step(box, peak, (stiffness + np.diag(_box_precision(box))) * heat, precision)
        gain = peak.slope @ step - step @ peak.curvature @ step / 2
        point, value = _move(objective, point, value, step, slack=5 * noise + heat)
        peak = _with_held(box, peak.about(point), np.diag(cloud) ** -0.5, heat)
        previous = precision
        precision = stiffness + np.diag(_box_precision(box) + (peak.held * peak.slope / heat) ** 2)
        change = linalg.eigvalsh(precision, previous)
        settled = gain < heat * (1 + size / 10) / 2 and change[-1] < 3
        if settled and change[0] > 1 / 3 and rounds >= _LEAST_ROUNDS:
            break
    return peak, value, bool(settled)


def _inverse(matrix: Matrix) -> Matrix:
    return linalg.cho_solve(linalg.cho_factor(matrix), np.eye(len(matrix)))


def _box_precision(box: Bounds) -> Vector:
    """It keeps the cloud about as narrow as the limits are."""
    return 4 / (box.upper - box.lower) ** 2


def _draw(objective: Objective, point: Vector, precision: Matrix, count: int) -> Points:
    """Antithetic Gaussian points, kept within the limits as in the GHK simulator."""
    box, covariance = objective.box, _inverse(precision)
    room = np.abs(point - box.nearest(point)[0]) / np.sqrt(np.diag(covariance))
    order = np.argsort(room, kind="stable")
    root = np.linalg.cholesky(covariance[np.ix_(order, order)])
    uniforms = objective.rng.uniform(0.01, 0.99, (count // 2, len(point)))
    uniforms = np.vstack([uniforms, 1 - uniforms])
    points, normals = np.zeros_like(uniforms), np.zeros_like(uniforms)
    for row, index in enumerate(order):
        centre = point[index] + normals @ root[row]
        limits = box.lower[index], box.upper[index]
        low, high = (special.ndtr(np.clip((x - centre) / root[row, row], -6, 6)) for x in limits)
        normals[:, row] = special.ndtri(low + uniforms[:, row] * (high - low))
        points[:, index] = np.clip(centre + normals[:, row] * root[row, row], *limits)
    return points


def _regress(point: Vector, precision: Matrix, points: Points, values: np.ndarray) -> Quadratic:
    size, usable = len(point), np.isfinite(values)
    whiten = linalg.cholesky(precision)
    steps = (points[usable] - point) @ whiten.T
    i, j = np.triu_indices(size)
    products = -steps[:, i] * steps[:, j] * np.where(i == j, 0.5, 1.0)
    design = np.column_stack([np.ones(len(steps)), steps, products])
    # Points of earlier rounds that lie outside this cloud count for less.
    weights = 1 / (1 + (np.sum(steps**2, axis=1) / (size + 3 * np.sqrt(2 * size))) ** 4)
    coefficients, errors = _robust_least_squares(design, values[usable], weights)
    curvature = np.zeros((size, size))
    curvature[i, j] = curvature[j, i] = coefficients[1 + size :]
    resolution = 3 * np.median(errors[1 + size :][i == j]) * precision
    slope = whiten.T @ coefficients[1 : 1 + size]
    return Quadratic(point, slope, whiten.T @ curvature @ whiten, resolution, np.zeros(size, bool))


def _robust_least_squares(
    design: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and their errors. Cauchy weights discount points where the filter collapsed."""
    count, size = design.shape
    if count <= size:
        return np.zeros(size), np.full(size, 1e6)
    values, trust = values - values.max(), weights
    for _ in range(4):
        inverse = _inverse(design.T * trust @ design + 1e-8 * np.eye(size))
        coefficients = inverse @ (design.T @ (trust * values))
        residuals = (values - design @ coefficients) * np.sqrt(weights)
        typical = np.quantile(np.abs(residuals), 0.5, weights=weights, method="inverted_cdf")
        scale = 1.48 * typical * np.sqrt(count / (count - size)) + 1e-9
        trust = weights / (1 + (residuals / (3 * scale)) ** 2)
    return coefficients, scale * np.sqrt(np.diag(inverse))


def _limited(curvature: Matrix, precision: Matrix) -> Matrix:
    """The nearest matrix that widens the cloud at most 3 times, and narrows it at most 5 times."""
    sizes, directions = linalg.eigh(curvature, precision)
    back = precision @ directions
    return back * np.clip(sizes, 1 / 9, 25) @ back.T


def _best_step(box: Bounds, peak: Quadratic, curvature: Matrix, precision: Matrix) -> Vector:
    """Towards the quadratic's peak within the limits, and no further than the cloud reaches."""
    scale = np.diag(curvature) ** -0.5
    root = linalg.cholesky(curvature * np.outer(scale, scale))
    goal = linalg.solve_triangular(root, peak.slope * scale, trans="T")
    # A limit itself may have no likelihood, so it is approached by stages.
    room = [0.95 * (limit - peak.point) / scale for limit in (box.lower, box.upper)]
    step = scale * optimize.lsq_linear(root, goal, room, method="bvls").x
    return step / max(1.0, np.sqrt(step @ precision @ step / (len(step) + 3)))


def _move(
    objective: Objective, point: Vector, value: float, step: Vector, *, slack: float
) -> tuple[Vector, float]:
    for share in (1.0, 0.5, 0.2):
        (there,) = objective.values([point + share * step])
        if there >= value - slack:
            return point + share * step, there
    return point, value


def _with_held(box: Bounds, peak: Quadratic, spread: Vector, heat: float) -> Quadratic:
    """A parameter is held if it is a fraction of its error from a limit, and loses by leaving."""
    limit, inward = box.nearest(peak.point)
    near = np.abs(peak.point - limit) < 0.5 * spread / np.sqrt(heat)
    loss = np.diag(peak.curvature) * 2 * spread**2 - peak.slope * inward * 2 * spread
    # In a flat direction the regression's own error shows such a loss.
    error = 2.5 * np.diag(peak.resolution) * spread**2
    return dataclasses.replace(peak, held=near & (loss > np.maximum(heat / 3, error)))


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
