"""A search from dispersed starts for a mode that the chains never visited.

Chains that start near one mode agree with each other, however little of the posterior it holds. So
after a run, scouts start from all over the prior and climb by a (1+1) evolution strategy
(Rechenberg, 1973), which needs only values. A scout that reaches the draws gives way to a new one.
One that gets nearly as high as they do, with a valley between, has found another mode.
"""

import contextlib
from typing import Any

import numpy as np

from pfjax.errors import PfjaxError
from pfjax.inference.coordinates import Coordinates
from pfjax.inference.curvature import Density, Points
from pfjax.inference.mcmc.diagnostics import Draws
from pfjax.inference.mcmc.truncated_normal import fit_normal

# The number of starts in all, and the number of scouts at a time.
_STARTS, _SCOUTS = 24, 8
# A mode counts if its log-density is within this much of the chains' mode, and if the density
# falls by this much on the way there.
_NEARLY, _VALLEY = 4.0, 3.0
# The s.d. of the starts in a bounded parameter's coordinate, which is a log or a logit.
_SPREAD = 1.0
# A climb takes about this many evaluations for each parameter.
_CLIMB = 100


def other_mode(
    density: Density,
    coordinates: Coordinates,
    z: Draws,
    levels: np.ndarray,
    generator: np.random.Generator,
    budget: int,
    noise: float,
) -> dict[str, Any] | None:
    """Look for a mode away from the draws.

    Args:
        density: The log-density in unconstrained coordinates, at each row of a matrix.
        coordinates: The parameters' priors and bounds.
        z, levels: The draws, and their log-densities.
        generator: The source of the random numbers.
        budget: The most evaluations to spend.
        noise: The s.d. of the log-density's error, which could pass for a peak or a valley.
    Returns:
        The values `at` such a mode of the parameters that differ most, and the `gain` in
        log-density over the chains' mode, which may be negative. None if there is none.
    """
    if budget < _CLIMB * z.shape[2]:
        return None
    try:
        normal = fit_normal(z)
    except PfjaxError:
        return None
    rows, whiten = np.concatenate(z), np.linalg.pinv(normal.scale).T
    dimension, standard = rows.shape[1], (rows - normal.mean) @ whiten
    # Under a normal law the draws lie half the dimension below the mode.
    peak, reach = levels.mean() + dimension / 2, np.linalg.norm(standard, axis=1).max()
    # With many parameters a climb is long, so fewer scouts share the budget.
    count = int(np.clip(budget // (_CLIMB * dimension), 2, _SCOUTS))
    waiting = list(_starts(coordinates, normal.mean, generator))
    points, values = np.array([waiting.pop() for _ in range(count)]), np.full(count, -np.inf)
    sizes, active = np.zeros(count), np.ones(count, bool)
    ends = []
    while active.any() and (budget := budget - active.sum()) >= 0:
        trials = points + sizes[:, None] * generator.normal(size=points.shape) @ normal.scale.T
        reached = np.full(count, -np.inf)
        reached[active] = density(trials[active])
        better, distances = (
            reached > values,
            np.linalg.norm((trials - normal.mean) @ whiten, axis=1),
        )
        points[better], values[better] = trials[better], reached[better]
        # The step grows after a success and shrinks after a failure, so that one in five succeeds.
        tuned = sizes * np.exp((better - 0.2) * 1.5 / np.sqrt(dimension))
        sizes = np.where(sizes > 0, tuned, distances / (4 * dimension))
        home = better & (distances < reach) & (values > levels.min())
        for scout in np.flatnonzero(
            active & (home | ~np.isfinite(values) | (sizes * dimension < 0.3))
        ):
            ends += [(values[scout], points[scout].copy())] * (not home[scout])
            values[scout], sizes[scout], active[scout] = -np.inf, 0.0, bool(waiting)
            points[scout] = waiting.pop() if waiting else points[scout]
    for value, point in sorted([*ends, *zip(values, points, strict=True)], key=lambda end: -end[0]):
        if not value > peak - _NEARLY + noise:
            break
        nearest = rows[np.linalg.norm(standard - (point - normal.mean) @ whiten, axis=1).argmin()]
        between = density(point + np.linspace(0.1, 1, 10)[:, None] * (nearest - point))
        if between.min() < min(value, between[-1]) - _VALLEY - 3 * noise:
            gaps = np.abs(point - normal.mean) / rows.std(axis=0)
            found = np.asarray(coordinates.constrain(point))
            named = [i for i in np.argsort(-gaps)[:3] if gaps[i] > gaps.max() / 3]
            at = {coordinates.names[i]: float(found[i]) for i in named}
            return {"at": at, "gain": float(value - peak)}
    return None


def _starts(coordinates: Coordinates, centre: np.ndarray, generator: np.random.Generator) -> Points:
    """Draw starts around the priors' means, or around `centre` where a prior has none."""
    bounds, moments = coordinates.bounds, np.full((2, len(centre)), np.nan)
    for index, name in enumerate(coordinates.names):
        with contextlib.suppress(NotImplementedError):
            prior = coordinates.priors[name]
            moments[:, index] = float(prior.mean), float(prior.variance)
    inside = (moments[0] > bounds.lower) & (moments[0] < bounds.upper)
    mean = bounds.unconstrain(np.where(inside, moments[0], bounds.constrain(centre)))
    sd = np.where(np.isfinite(moments[1]), np.sqrt(moments[1]), np.maximum(np.abs(centre), 1.0))
    offsets = generator.normal(size=(_STARTS // 2, len(centre))) * np.where(
        bounds.bounded, _SPREAD, sd
    )
    return mean + np.stack([offsets, -offsets], axis=1).reshape(_STARTS, -1)
