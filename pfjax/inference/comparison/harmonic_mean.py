"""Geweke's (1999) modified harmonic mean, in unconstrained coordinates.

For any density `f` within the posterior's support, the posterior mean of `f / (likelihood * prior)`
is one over the evidence. That holds for a noisy likelihood too, with the values the chain stored.
Here `f` is a normal law cut off at an ellipse. Each half of the draws is scored with the other
half's: fitting and scoring on the same draws lowers the result by about d^2 / (2 ESS).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special, stats

from pfjax.errors import PfjaxError
from pfjax.inference.coordinates import Coordinates
from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc.diagnostics import Draws, effective_size
from pfjax.statespace.model import Model
from pfjax.statespace.status import Status

# The normal law's mass within the ellipse.
_MASS = 0.9


class EvidenceEstimate(NamedTuple):
    value: float
    stderr: float
    # The number of independent, equally weighted draws that are worth as much.
    effective: float


def harmonic_mean(z: Draws, log_density: Float[np.ndarray, "chain draw"]) -> EvidenceEstimate:
    """The log of the integral of `exp(log_density)`, from draws `z` of that density."""
    scores = [
        _log_cut_normal(bell, half) for bell, half in zip(_bells(z)[::-1], _halves(z), strict=True)
    ]
    log_ratios = np.concatenate(scores, axis=1) - log_density
    if not np.isfinite(top := log_ratios.max()):
        raise PfjaxError(
            "The two halves of the draws do not overlap, so they give no evidence. Take more."
        )
    ratios = np.exp(log_ratios - top)
    effective = np.nan_to_num(effective_size(ratios[..., None])[0], nan=1.0)
    error = ratios.std() / ratios.mean() / np.sqrt(effective)
    even = ratios.sum() ** 2 / (ratios**2).sum() * min(1.0, effective / ratios.size)
    return EvidenceEstimate(float(-top - np.log(ratios.mean())), float(error), float(even))


def solved_share(
    model: Model, coordinates: Coordinates, z: Draws, generator: np.random.Generator
) -> list[int]:
    """Of some draws from `f`, how many have a solution, and how many there were.

    The harmonic mean is too high by the factor of `f`'s mass where the posterior has none.
    """
    count, dimension = min(1000, z[..., 0].size // 2), z.shape[2]
    solved = 0
    for bell in _bells(z):
        directions = generator.standard_normal((count, dimension))
        radii = np.sqrt(stats.chi2.ppf(_MASS * generator.random(count), dimension))
        offsets = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
        for values in np.asarray(coordinates.constrain(bell.mean + offsets @ bell.scale.T)):
            solved += int(model.attempt(coordinates.point_at(values)).status) == Status.OK
    return [solved, 2 * count]


def _halves(z: Draws) -> list[Draws]:
    return np.split(z, [z.shape[1] // 2], axis=1)


def _bells(z: Draws) -> list[GaussianApproximation]:
    bells = []
    for half in map(np.concatenate, _halves(z)):
        if len(np.unique(half, axis=0)) < 2 * z.shape[2] + 2:
            raise PfjaxError("There are too few distinct draws for the evidence. Take more.")
        root = np.linalg.qr(half - half.mean(0)).R.T / np.sqrt(len(half))
        bells.append(GaussianApproximation(half.mean(0), root))
    return bells


def log_normal(bell: GaussianApproximation, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A bell's log-density at `z`, and the squared distances from its centre."""
    distances = (((z - bell.mean) @ np.linalg.inv(bell.scale).T) ** 2).sum(-1)
    constant = len(bell.mean) * np.log(2 * np.pi) / 2 + np.linalg.slogdet(bell.scale)[1]
    return -distances / 2 - constant, distances


def _log_cut_normal(bell: GaussianApproximation, z: Draws) -> np.ndarray:
    density, distances = log_normal(bell, z)
    inside = distances <= special.chdtri(z.shape[2], 1 - _MASS)
    return np.where(inside, density - np.log(_MASS), -np.inf)
