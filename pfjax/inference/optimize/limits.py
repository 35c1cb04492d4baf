"""Which parameters of a smooth peak are on a limit.

In unconstrained coordinates every slope vanishes near a limit, and so does that of an s.d. at
zero in its own units. A search may therefore stop there wrongly, and only values can tell.
"""

import numpy as np

from pfjax.inference.optimize.hessian import conditional_sd
from pfjax.inference.optimize.objective import Objective, Vector
from pfjax.inference.optimize.quadratic import Mask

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
