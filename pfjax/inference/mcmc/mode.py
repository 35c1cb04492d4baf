"""The posterior's mode and curvature, from values of its density alone.

The differences span about one posterior s.d., and more if the density is rough. So they see the
shape that a chain will meet, and not a particle filter's jumps or a kink at the mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pfjax.inference.coordinates import Coordinates

Density = Callable[[Float[np.ndarray, "rows d"]], Float[np.ndarray, " rows"]]

_MOST_ROUNDS = 15
# A step of this size multiplies the distance from a bound by e squared.
_WIDEST = 2.0


class GaussianApproximation(NamedTuple):
    """A Gaussian with the covariance `factor @ factor.T`."""

    centre: Float[np.ndarray, " d"]
    factor: Float[np.ndarray, "d d"]


def find_mode(
    density: Density,
    coordinates: Coordinates,
    start: Float[np.ndarray, " d"],
    *,
    noise: float,
    budget: int,
) -> GaussianApproximation:
    """Newton's method in about `budget` evaluations, for a density with errors of s.d. `noise`."""
    span = span_for(noise)
    bounded = np.isfinite(coordinates.lower) | np.isfinite(coordinates.upper)
    widest = np.where(bounded, _WIDEST, np.inf)
    bell = GaussianApproximation(start, np.diag(_widths(density, start, span, widest)))
    rounds = budget // (len(start) * (len(start) + 1) + 10)
    for _ in range(int(np.clip(rounds, 0 if noise else 3, _MOST_ROUNDS))):
        bell, settled = newton_step(density, bell, span, widest)
        if settled:
            break
    return bell


def span_for(noise: float) -> float:
    """How many s.d. a difference must span for the curvature to stand out from the noise."""
    return float(np.clip(np.sqrt(6 * noise), 1.0, 8.0))


def newton_step(
    density: Density, bell: GaussianApproximation, span: float, widest: np.ndarray
) -> tuple[GaussianApproximation, bool]:
    """A better bell from differences over `span` of this one's s.d., and whether it is alike."""
    value, slope, curvature = _differences(density, bell.centre, span * bell.factor)
    # Where the Hessian is indefinite or flat, an axis keeps its size or grows by a bounded factor.
    sizes, axes = np.linalg.eigh(curvature / span**2)
    sizes = np.maximum(np.abs(sizes), 1 / 9)
    factor = bell.factor @ axes / np.sqrt(sizes)
    step = factor @ (axes.T @ slope / span / np.sqrt(sizes))
    factor /= np.maximum(1.0, np.max(np.abs(factor) / widest[:, None], axis=0))
    step /= max(1.0, np.max(np.abs(step) / widest) / 2)
    trials = bell.centre + np.array([2, 1, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001])[:, None] * step
    gains = density(trials) - value
    centre = trials[np.argmax(gains)] if gains.max() > 0 else bell.centre
    return GaussianApproximation(centre, factor), bool(
        gains.max() < span**2 / 4 and np.ptp(np.log(sizes)) < 1.5
    )


def _widths(density: Density, centre: np.ndarray, span: float, widest: np.ndarray) -> np.ndarray:
    """Each coordinate's s.d. given the others."""
    widths = np.where(np.isfinite(widest), 0.1, 0.01 * np.maximum(np.abs(centre), 0.01))
    value = density(centre[None])[0]
    pending = np.arange(len(centre))
    for _ in range(20):
        steps = np.diag(span * widths)[pending]
        sides = density(centre + np.concatenate([steps, -steps])).reshape(2, -1)
        change = np.clip(span / np.sqrt(np.abs(2 * value - sides.sum(0)) + 1e-12), 0.2, 4.0)
        before = widths[pending]
        widths[pending] = np.minimum(before * change, widest[pending])
        pending = pending[np.abs(np.log(widths[pending] / before)) > 0.35]
        if not len(pending):
            break
    return widths


def _differences(
    density: Density, centre: np.ndarray, steps: Float[np.ndarray, "d d"]
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, the gradient and minus the Hessian, along the columns of `steps`."""
    dimension = len(centre)
    first, second = np.triu_indices(dimension, 1)
    # Halfway between two axes, at the same distance, so the cubic terms weigh no more there.
    offsets = np.concatenate([steps.T, (steps.T[first] + steps.T[second]) / np.sqrt(2)])
    values = density(centre + np.concatenate([np.zeros((1, dimension)), offsets, -offsets]))
    value, (ahead, behind) = values[0], values[1:].reshape(2, -1)
    known = np.isfinite(ahead) & np.isfinite(behind)
    ahead, behind = np.where(known, ahead, value), np.where(known, behind, value)
    bends = 2 * value - ahead - behind
    # An axis that leaves the region with a solution counts as steep, which halves it.
    own = np.where(known[:dimension], bends[:dimension], 4.0 * max(1.0, np.median(bends)))
    usable = known[dimension:] & known[first] & known[second]
    curvature = np.diag(own)
    cross = np.where(usable, bends[dimension:] - (own[first] + own[second]) / 2, 0.0)
    curvature[first, second] = curvature[second, first] = cross
    return value, (ahead - behind)[:dimension] / 2, curvature
