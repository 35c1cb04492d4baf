"""The weight function of Geweke's (1999) harmonic mean: a normal density cut off at an ellipse.

It is here, and not in `comparison`, because `sample` draws from it at the end of a run. Each half
of the draws gets a density of its own, with that half's mean and covariance.
"""

import numpy as np
from scipy import special, stats

from pfjax.errors import PfjaxError
from pfjax.inference.coordinates import Coordinates
from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc.diagnostics import Draws
from pfjax.statespace.model import Model, prior_term_of
from pfjax.statespace.status import Status

# The normal distribution's mass within the ellipse.
_MASS = 0.9


def halves(z: Draws) -> list[Draws]:
    """Split every chain into its earlier and its later half."""
    return np.split(z, [z.shape[1] // 2], axis=1)


def require_distinct(rows: np.ndarray) -> None:
    """Refuse draws that are too few to fit a density to."""
    if len(np.unique(rows, axis=0)) < 2 * rows.shape[1] + 2:
        raise PfjaxError("There are too few distinct draws for the evidence. Take more.")


def fit_normal(z: Draws) -> GaussianApproximation:
    """Fit the normal distribution with the mean and covariance of the draws of all chains."""
    rows = np.concatenate(z)
    require_distinct(rows)
    root = np.linalg.qr(rows - rows.mean(0)).R.T / np.sqrt(len(rows))
    return GaussianApproximation(rows.mean(0), root)


def log_constant(scale: np.ndarray) -> float:
    """Compute d/2 log(2 pi) + 1/2 log det S, for a normal with the covariance S = scale scale'."""
    return len(scale) * np.log(2 * np.pi) / 2 + np.linalg.slogdet(scale)[1]


def log_truncated_normal(normal: GaussianApproximation, z: Draws) -> np.ndarray:
    """Compute the log-density at `z` of `normal`, cut off at the ellipse that holds 90% of it."""
    distances = (((z - normal.mean) @ np.linalg.inv(normal.scale).T) ** 2).sum(-1)
    inside = distances <= special.chdtri(z.shape[2], 1 - _MASS)
    return np.where(inside, -distances / 2 - log_constant(normal.scale) - np.log(_MASS), -np.inf)


def solved_share(
    model: Model, coordinates: Coordinates, z: Draws, generator: np.random.Generator
) -> list[int]:
    """Estimate the truncated normals' mass in the region where the model has a solution.

    The harmonic mean assumes that this mass is one. The evidence is its estimate times the mass.

    Args:
        model: The model, which is solved at up to 2,000 draws from the truncated normals.
        coordinates: The map from `z` to its parameters.
        z: The posterior's draws.
        generator: The source of the random numbers.
    Returns:
        The number of draws that had a solution, and the number that were tried.
    """
    count, dimension = min(1000, z[..., 0].size // 2), z.shape[2]
    solved = 0
    for normal in [fit_normal(half) for half in halves(z)]:
        directions = generator.standard_normal((count, dimension))
        radii = np.sqrt(stats.chi2.ppf(_MASS * generator.random(count), dimension))
        offsets = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
        for values in np.asarray(coordinates.constrain(normal.mean + offsets @ normal.scale.T)):
            point = model.complete(coordinates.point_at(values))
            allowed = not model.has_prior_term or np.isfinite(prior_term_of(model, point, None))
            solved += bool(allowed) and int(model.attempt(point).status) == Status.OK
    return [solved, 2 * count]
