"""Coordinates that keep a parameter's own units, except within a short distance of its bounds.

A ridge of a posterior is often straight in the parameters, and runs until one of them meets its
bound. The logistic coordinates z bend such a ridge into a hook, on whose ends a chain sticks. So
`RandomWalk` makes its proposals in the coordinates

    u = x + w log(1 - exp(-(x - lower) / w)) - w log(1 - exp(-(upper - x) / w)),

which also range over all real numbers. A value x is its own coordinate once it is a few widths w
from both bounds. As w grows, u becomes linear in z, and an infinite width stands for u = z.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pfjax.inference.coordinates import Bounds, Vectors
from pfjax.inference.curvature import Points, Vector

# The widths that are tried, as multiples of a parameter's posterior s.d.
_WIDTHS = np.array([np.inf, 3.0, 1.0, 0.3])
# The choice rests on about this many draws.
_DRAWS = 2000


@np.errstate(all="ignore")
def soften(bounds: Bounds, widths: Vector, z: Vectors) -> tuple[Any, Any]:
    """Map the unconstrained coordinates `z` to u, and give log(du / dz) for each entry."""
    xp, soft, w = _parts(bounds, widths, z)
    lower, upper = bounds
    # The distances to the bounds come from z, since x has lost their digits when they are small.
    below = xp.where(upper < np.inf, (upper - lower) / (1 + xp.exp(-z)), xp.exp(z)) / w
    above = xp.where(lower > -np.inf, (upper - lower) / (1 + xp.exp(z)), xp.exp(-z)) / w
    below, above = xp.where(lower > -np.inf, below, np.inf), xp.where(upper < np.inf, above, np.inf)
    u = bounds.constrain(z) + w * (xp.log(-xp.expm1(-below)) - xp.log(-xp.expm1(-above)))
    slope = xp.log1p(1 / xp.expm1(below) + 1 / xp.expm1(above)) + bounds.log_derivatives(z)
    return xp.where(soft, u, z), xp.where(soft, slope, 0.0)


@np.errstate(all="ignore")
def harden(bounds: Bounds, widths: Vector, u: Vectors) -> Any:
    """Map u back to the unconstrained coordinates z."""
    xp, soft, w = _parts(bounds, widths, u)
    past_lower, past_upper = (u - bounds.lower) / w, (u - bounds.upper) / w
    below = w * (xp.logaddexp(0.0, past_lower) - xp.logaddexp(0.0, past_upper))
    above = w * (xp.logaddexp(0.0, -past_upper) - xp.logaddexp(0.0, -past_lower))
    from_lower = xp.log(xp.where(bounds.lower > -np.inf, below, 1.0))
    return xp.where(soft, from_lower - xp.log(xp.where(bounds.upper < np.inf, above, 1.0)), u)


def _parts(bounds: Bounds, widths: Vector, array: Vectors) -> tuple[Any, Any, Any]:
    """Return the array library, which entries are softened, and widths that are all finite."""
    xp: Any = np if isinstance(array, np.ndarray) else jnp
    soft = bounds.bounded & (widths < np.inf)
    return xp, soft, xp.where(soft, widths, 1.0)


def choose_widths(bounds: Bounds, z: Points) -> Vector:
    """Find the widths under which a Gaussian in u gives the draws `z` the highest likelihood.

    This is the criterion of Box and Cox (1964). The search changes one width at a time. Since a
    ridge is straight only if all its parameters are, it starts from each common multiple in turn.
    """
    z = z[:: -(-len(z) // _DRAWS)]
    sd, index = bounds.constrain(z).std(axis=0), np.arange(z.shape[1])
    if not np.all(sd > 0):
        return np.full(len(sd), np.inf)
    widths = _WIDTHS[:, None] * sd
    u, slopes = np.stack([soften(bounds, row, z) for row in widths], axis=1)
    covariance, gains = np.cov(np.hstack(u).T), slopes.mean(axis=1)

    def fit(choice: Float[np.ndarray, " d"]) -> float:
        columns = choice * len(index) + index
        sign, log_det = np.linalg.slogdet(covariance[np.ix_(columns, columns)])
        return gains[choice, index].sum() - log_det / 2 if sign > 0 else -np.inf

    def climb(first: int) -> np.ndarray:
        choice = np.full(len(index), first)
        for entry in np.tile(index[bounds.bounded], 2):
            choice = max((np.where(index == entry, n, choice) for n in range(len(u))), key=fit)
        return choice

    best = max(map(climb, range(len(u))), key=fit)
    return np.where(bounds.bounded & np.isfinite(fit(best)), widths[best, index], np.inf)
