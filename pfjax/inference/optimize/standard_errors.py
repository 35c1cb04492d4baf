"""The quadratic at the peak of a particle likelihood, by regression on its values.

Under one key the value jumps wherever resampling picks another particle, so its derivatives say
nothing of its shape. Over a region where it falls by more than it jumps, a regression does. Each
round draws points from the last round's Gaussian, fits all points so far, and moves to the peak.

Every point has a key of its own. Under a common key, part of the error is smooth in the
parameters, and no number of points would average that part out.
"""

import dataclasses

import numpy as np
from scipy import linalg, optimize, special

from pfjax.inference.box import Box
from pfjax.inference.optimize.objective import Objective, Points, Vector
from pfjax.inference.optimize.quadratic import Matrix, Quadratic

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


def _box_precision(box: Box) -> Vector:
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


def _best_step(box: Box, peak: Quadratic, curvature: Matrix, precision: Matrix) -> Vector:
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


def _with_held(box: Box, peak: Quadratic, spread: Vector, heat: float) -> Quadratic:
    """A parameter is held if it is a fraction of its error from a limit, and loses by leaving."""
    limit, inward = box.nearest(peak.point)
    near = np.abs(peak.point - limit) < 0.5 * spread / np.sqrt(heat)
    loss = np.diag(peak.curvature) * 2 * spread**2 - peak.slope * inward * 2 * spread
    # In a flat direction the regression's own error shows such a loss.
    error = 2.5 * np.diag(peak.resolution) * spread**2
    return dataclasses.replace(peak, held=near & (loss > np.maximum(heat / 3, error)))
