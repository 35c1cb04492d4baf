"""The quadratic at a maximum, whose inverse curvature is the covariance of the estimates.

A smooth likelihood gets it from its Hessian. A particle likelihood jumps wherever resampling picks
another particle, so its derivatives say nothing of its shape, and it gets it from a regression.
"""

import dataclasses

import numpy as np
from scipy import linalg, optimize, special

from pfjax.inference import curvature
from pfjax.inference.coordinates import Bounds
from pfjax.inference.curvature import Mask, Matrix, Points, Quadratic, Vector, inverse
from pfjax.inference.optimize.base import LocalMaximum
from pfjax.inference.optimize.objective import Objective

# The regression has d^2 / 2 coefficients, so its matrix grows as d^4.
MOST_PARAMETERS = 60
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 7
# The Hessian is measured again unless the Newton steps since then could gain less than this.
_NEAR, _NEAR_IF_DEAR = 1e-6, 0.02
# A correlation of scores counts if it is this many standard errors from zero.
_CLEAR = 2.5
# If more than this share of the information is missing, the draws cannot measure what is left.
_MOST_MISSING = 0.9


def by_hessian(
    objective: Objective, point: Vector, active_bounds: Mask, *, autodiff: bool
) -> Quadratic:
    """Refine a smooth maximum by Newton's method, and return the quadratic where that ends.

    Args:
        objective: The function, which must have a gradient.
        point: Where a search stopped.
        active_bounds: Which parameters are on a bound, and so stay where they are.
        autodiff: Whether to differentiate twice, in place of differencing the gradient. That gives
            all digits and not seven, but its compilation takes longer than most searches.
    """
    bounds, exact = objective.bounds, objective.hessian if autodiff else None

    def measure(point: Vector) -> Quadratic:
        return curvature.from_gradients(
            objective.gradients, bounds, point, active_bounds, exact, rough=objective.dear
        )

    local = measure(point)
    local = dataclasses.replace(local, value=objective.few_values([point])[0])
    for _ in range(3 if local.reliable else 0):
        before, local = local, _newton_steps(objective, local)
        # On a curved ridge the Hessian is singular only where the gradient is zero.
        near = before.gain < (_NEAR_IF_DEAR if objective.dear else _NEAR)
        near = (near and not before.undetermined.any()) or before.gain < objective.slack
        if local is before or near:
            break
        local = measure(local.point)
    return local


def _newton_steps(objective: Objective, local: Quadratic) -> Quadratic:
    """Take up to three Newton steps with one Hessian, for as long as they help."""
    for _ in range(3):
        point = local.point + local.newton_step
        if local.gain < 1e-20 or not objective.bounds.contain(point):
            break
        (value,), (gradient,) = objective.gradients([point])
        moved = dataclasses.replace(local, point=point, value=value, gradient=gradient)
        if value < local.value - 1e-12 * abs(local.value) or moved.gain >= local.gain:
            break
        local = moved
    return local


def less_missing_information(local: Quadratic, scores: Points) -> tuple[Quadratic, Mask]:
    """Turn the curvature of an EM function into that of the log-likelihood (Louis, 1982).

    The second is the first less the variance of the complete-data score, given the data.

    Args:
        local: The quadratic of the EM function.
        scores: The complete-data score of each of many draws.
    Returns:
        The log-likelihood's quadratic, and the parameters in which it is too flat to measure.
    """
    missing = np.atleast_2d(np.cov(np.where(local.active_bounds, 0.0, scores).T))
    # With many parameters, the sampling errors of the small entries would add up.
    missing *= missing**2 > _CLEAR**2 / len(scores) * np.outer(*[np.diag(missing)] * 2)
    root = local.root
    shares, axes = np.linalg.eigh(root.T @ missing @ root)
    shares, directions = np.clip(shares, 0, _MOST_MISSING), root @ axes
    back, variances = local.curvature @ directions, directions**2 / (1 - shares)
    vague = variances[:, shares == _MOST_MISSING].sum(axis=1) > variances.sum(axis=1) / 2
    return dataclasses.replace(local, curvature=local.curvature - back * shares @ back.T), vague


def by_regression(
    objective: Objective, end: LocalMaximum, noise: float
) -> tuple[Quadratic, float, bool]:
    """Locate a noisy maximum by fitting a response surface, and return the quadratic there.

    Each round draws points from a Gaussian, fits a quadratic to all points so far, and moves to
    that quadratic's maximum. The Gaussian is wide enough for the value to fall over it by more
    than it jumps. Every point has a key of its own: under a common key, part of the error would be
    smooth in the parameters, and no number of points would average that part out.

    Args:
        objective: The function.
        end: Where a search stopped, with its guess of the covariance if it has one.
        noise: The s.d. of the value over keys.
    Returns:
        The quadratic, the objective's value at its point, and whether the rounds settled.
    """
    (point, value, _, covariance), bounds, size = end, objective.bounds, len(end.point)
    if covariance is None:
        covariance = _first_covariance(objective, point, value, noise)
    # The points' covariance is the estimates' times this. Less gives less bias and more noise.
    temperature = max(0.02, min(2 * noise, 1.0), noise)
    count = 2 * max(60, (size + 1) * (size + 2) // 2)
    # This much precision keeps the points about as close together as the bounds are.
    least = 4 / (bounds.upper - bounds.lower) ** 2
    precision = inverse(covariance * temperature) + np.diag(least)
    points, values = np.zeros((0, size)), np.zeros(0)
    for rounds in range(1, _MOST_ROUNDS + 1):
        drawn = _draw(objective, point, precision, count)
        points = np.vstack([points, drawn])
        values = np.append(values, objective.fresh_values(drawn))
        # Bounds make the drawn points narrower than was asked, and move their mean.
        achieved = inverse(np.atleast_2d(np.cov(drawn.T)))
        local = curvature.by_regression(drawn.mean(axis=0), achieved, points, values).about(point)
        clipped = _clipped(local.curvature / temperature, precision)
        step = _best_step(bounds, local, (clipped + np.diag(least)) * temperature, precision)
        gain = local.gradient @ step - step @ local.curvature @ step / 2
        point, value = _move(objective, point, value, step, slack=5 * noise + temperature)
        sd = np.diag(achieved) ** -0.5
        local = _with_active_bounds(bounds, local.about(point), sd, temperature)
        previous = precision
        against_bound = (local.active_bounds * local.gradient / temperature) ** 2
        precision = clipped + np.diag(least + against_bound)
        change = linalg.eigvalsh(precision, previous)
        settled = gain < temperature * (1 + size / 10) / 2 and change[-1] < 3
        if settled and change[0] > 1 / 3 and rounds >= _LEAST_ROUNDS:
            break
    return local, value, bool(settled)


def _first_covariance(objective: Objective, point: Vector, value: float, noise: float) -> Matrix:
    """Guess each parameter's variance from the longest move of it that changes the value little."""
    change, bounds = max(1.0, 4 * noise), objective.bounds
    moves = bounds.nearest(point)[1] * bounds.typical(point) / 4.0 ** np.arange(1, 13)[:, None]
    values = objective.few_values(point + np.vstack([np.diag(row) for row in moves]))
    small = np.abs(values.reshape(moves.shape) - value) < change
    return np.diag(np.where(small, moves**2, moves[-1] ** 2).max(axis=0) / change)


def _draw(objective: Objective, point: Vector, precision: Matrix, count: int) -> Points:
    """Draw antithetic Gaussian points, kept within the bounds as in the GHK simulator."""
    bounds, covariance = objective.bounds, inverse(precision)
    room = np.abs(point - bounds.nearest(point)[0]) / np.sqrt(np.diag(covariance))
    order = np.argsort(room, kind="stable")
    root = np.linalg.cholesky(covariance[np.ix_(order, order)])
    uniforms = objective.rng.uniform(0.01, 0.99, (count // 2, len(point)))
    uniforms = np.vstack([uniforms, 1 - uniforms])
    points, normals = np.zeros_like(uniforms), np.zeros_like(uniforms)
    for row, index in enumerate(order):
        mean = point[index] + normals @ root[row]
        ends = bounds.lower[index], bounds.upper[index]
        low, high = (special.ndtr(np.clip((x - mean) / root[row, row], -6, 6)) for x in ends)
        normals[:, row] = special.ndtri(low + uniforms[:, row] * (high - low))
        points[:, index] = np.clip(mean + normals[:, row] * root[row, row], *ends)
    return points


def _clipped(fitted: Matrix, precision: Matrix) -> Matrix:
    """Clip a fitted curvature, so the next points are at most 3 times wider or 5 times narrower."""
    sizes, directions = linalg.eigh(fitted, precision)
    back = precision @ directions
    return back * np.clip(sizes, 1 / 9, 25) @ back.T


def _best_step(bounds: Bounds, local: Quadratic, clipped: Matrix, precision: Matrix) -> Vector:
    """Solve for the Newton step within the bounds, shortened to stay among the drawn points."""
    scale = np.diag(clipped) ** -0.5
    root = linalg.cholesky(clipped * np.outer(scale, scale))
    goal = linalg.solve_triangular(root, local.gradient * scale, trans="T")
    # A bound itself may have no likelihood, so it is approached by stages.
    room = [0.95 * (bound - local.point) / scale for bound in bounds]
    step = scale * optimize.lsq_linear(root, goal, room, method="bvls").x
    return step / max(1.0, np.sqrt(step @ precision @ step / (len(step) + 3)))


def _move(
    objective: Objective, point: Vector, value: float, step: Vector, *, slack: float
) -> tuple[Vector, float]:
    """Take the step, or a share of it, unless that lowers the value by more than `slack`."""
    for share in (1.0, 0.5, 0.2):
        (there,) = objective.few_values([point + share * step])
        if there >= value - slack:
            return point + share * step, there
    return point, value


def _with_active_bounds(
    bounds: Bounds, local: Quadratic, sd: Vector, temperature: float
) -> Quadratic:
    """Mark the parameters that lie within half an error of a bound, and lose by leaving it."""
    bound, inward = bounds.nearest(local.point)
    near = np.abs(local.point - bound) < 0.5 * sd / np.sqrt(temperature)
    loss = np.diag(local.curvature) * 2 * sd**2 - local.gradient * inward * 2 * sd
    # In a flat direction, the regression's own error can show a loss of this size.
    error = 2.5 * np.diag(local.resolution) * sd**2
    active = near & (loss > np.maximum(temperature / 3, error))
    return dataclasses.replace(local, active_bounds=active)
