"""The posterior's mode and curvature, found from values of its density alone.

The finite differences span about one posterior s.d., and more if the density is noisy. So they
measure the shape that a chain will meet, and not a particle filter's jumps or a kink at the mode.
"""

import numpy as np

from pfjax.inference.coordinates import Coordinates
from pfjax.inference.curvature import Density, GaussianApproximation, Vector, from_values

_MOST_STEPS = 15
# The largest scale of a bounded coordinate. Such a step multiplies the distance to a bound by e^2.
_WIDEST = 2.0


def find_mode(
    density: Density, coordinates: Coordinates, start: Vector, *, noise: float, budget: int
) -> GaussianApproximation:
    """Approximate a posterior by a Gaussian at its mode, which Newton's method finds.

    Args:
        density: The log-density in unconstrained coordinates, at each row of a matrix.
        coordinates: They say which parameters are bounded, and so must take short steps.
        start: The coordinates to start from.
        noise: The s.d. of the error in the log-density.
        budget: About how many evaluations to spend. An exact density is allowed three steps anyway.
    Returns:
        The mode, and a root of the inverse of the negative Hessian there.
    """
    span = span_for(noise)
    widest = np.where(coordinates.bounds.bounded, _WIDEST, np.inf)
    current = GaussianApproximation(start, np.diag(_conditional_sd(density, start, span, widest)))
    steps = budget // (len(start) * (len(start) + 1) + 10)
    for _ in range(int(np.clip(steps, 0 if noise else 3, _MOST_STEPS))):
        current, settled = newton_step(density, current, span, widest)
        if settled:
            break
    return current


def span_for(noise: float) -> float:
    """Return how many s.d. a difference must span for the curvature to stand out from the noise."""
    return float(np.clip(np.sqrt(6 * noise), 1.0, 8.0))


def newton_step(
    density: Density, current: GaussianApproximation, span: float, widest: Vector
) -> tuple[GaussianApproximation, bool]:
    """Take one Newton step towards the mode of a log-density, using only its values.

    Finite differences give the gradient g and the negative Hessian H, whose eigenvalues are made
    positive. The mean moves along H^-1 g by a line search, and the covariance becomes H^-1.

    Args:
        density: The log-density, evaluated at each row of a matrix.
        current: The Gaussian approximation so far. The differences follow its axes.
        span: The length of a difference, in standard deviations. A noisy density needs more than 1.
        widest: A cap on each coordinate's scale, which also shortens the step.
    Returns:
        The new approximation, and whether it changed so little that the search can stop.
    Example:
        For -(x - 1)^2 / 8, one step takes N(0, 1) to N(1, 4).

        >>> first = GaussianApproximation(np.zeros(1), np.eye(1))
        >>> newton_step(lambda x: -((x[:, 0] - 1) ** 2) / 8, first, 1.0, np.full(1, np.inf))[0]
        GaussianApproximation(mean=array([1.]), scale=array([[2.]]))
    """
    local = from_values(density, current.mean, span * current.scale)
    # Where the Hessian is indefinite or flat, an axis keeps its size or grows by a bounded factor.
    sizes, axes = np.linalg.eigh(local.curvature / span**2)
    sizes = np.maximum(np.abs(sizes), 1 / 9)
    scale = current.scale @ axes / np.sqrt(sizes)
    step = scale @ (axes.T @ local.gradient / span / np.sqrt(sizes))
    scale /= np.maximum(1.0, np.max(np.abs(scale) / widest[:, None], axis=0))
    step /= max(1.0, np.max(np.abs(step) / widest) / 2)
    trials = current.mean + np.array([2, 1, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001])[:, None] * step
    gains = density(trials) - local.value
    mean = trials[np.argmax(gains)] if gains.max() > 0 else current.mean
    settled = gains.max() < span**2 / 4 and np.ptp(np.log(sizes)) < 1.5
    return GaussianApproximation(mean, scale), bool(settled)


def _conditional_sd(density: Density, point: Vector, span: float, widest: Vector) -> Vector:
    """Estimate each coordinate's s.d. given the others, by rescaling a second difference."""
    widths = np.where(np.isfinite(widest), 0.1, 0.01 * np.maximum(np.abs(point), 0.01))
    value = density(point[None])[0]
    pending = np.arange(len(point))
    for _ in range(20):
        steps = np.diag(span * widths)[pending]
        sides = density(point + np.concatenate([steps, -steps])).reshape(2, -1)
        change = np.clip(span / np.sqrt(np.abs(2 * value - sides.sum(0)) + 1e-12), 0.2, 4.0)
        before = widths[pending]
        widths[pending] = np.minimum(before * change, widest[pending])
        pending = pending[np.abs(np.log(widths[pending] / before)) > 0.35]
        if not len(pending):
            break
    return widths
