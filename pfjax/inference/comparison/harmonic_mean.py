"""Geweke's (1999) modified harmonic mean estimator of the marginal likelihood."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from pfjax.errors import PfjaxError
from pfjax.inference.mcmc.diagnostics import Draws, effective_size
from pfjax.inference.mcmc.truncated_normal import fit_normal, halves, log_truncated_normal


class EvidenceEstimate(NamedTuple):
    """One estimator's result.

    Attributes:
        value: The log marginal likelihood.
        stderr: Its standard error.
        effective: The number of independent, equally weighted draws that the estimate is worth.
        evenness: For the harmonic mean, the squared mean of its terms over their mean square. It is
            near 0.9 for a normal posterior.
    """

    value: float
    stderr: float
    effective: float
    evenness: float = 1.0


def harmonic_mean(z: Draws, log_density: Float[np.ndarray, "chain draw"]) -> EvidenceEstimate:
    """Estimate the log of the integral of a density p, from draws of p and their log-densities.

    For any normalised density f within the support of p, the mean of f / p over the draws is one
    over the integral. That holds for a noisy likelihood too, with the values that the chain stored.
    Here f is a truncated normal. Each half of the draws is scored with the f of the other half,
    since fitting and scoring on the same draws lowers the result by about d^2 / (2 ESS).

    Args:
        z: The draws, in unconstrained coordinates.
        log_density: log p at each draw.
    Returns:
        The estimate, with a standard error from the effective sample size of f / p.
    Example:
        >>> z = np.random.default_rng(0).normal(size=(4, 5000, 1))
        >>> round(harmonic_mean(z, -z[..., 0] ** 2 / 2).value, 1)  # log sqrt(2 pi)
        0.9
    """
    early, late = halves(z)
    scores = [log_truncated_normal(fit_normal(a), b) for a, b in [(late, early), (early, late)]]
    log_ratios = np.concatenate(scores, axis=1) - log_density
    if not np.isfinite(top := log_ratios.max()):
        raise PfjaxError(
            "The two halves of the draws do not overlap, so they give no evidence. Take more."
        )
    ratios = np.exp(log_ratios - top)
    effective = np.nan_to_num(effective_size(ratios[..., None])[0], nan=1.0)
    error = ratios.std() / ratios.mean() / np.sqrt(effective)
    evenness = float(ratios.mean() ** 2 / np.mean(ratios**2))
    even = evenness * min(ratios.size, effective)
    return EvidenceEstimate(float(-top - np.log(ratios.mean())), float(error), even, evenness)


def is_hollow(z: Draws) -> bool:
    """Say whether the truncated normal covers a region that the draws avoid, as between two modes.

    The harmonic mean is then too high, since the rare draws that would correct it never come. The
    test cuts each coordinate and each principal axis into slices that should hold a tenth of the
    draws, and looks for one with under a hundredth.
    """
    rows = np.concatenate(z)
    rows = (rows - rows.mean(axis=0)) / np.maximum(rows.std(axis=0), 1e-300)
    axes = np.hstack([rows, np.sqrt(len(rows)) * np.linalg.svd(rows, full_matrices=False).U])
    below = np.mean(axes[:, :, None] < special.ndtri(np.linspace(0.1, 0.9, 17)), axis=0)
    return bool(np.any(below[:, 2:] - below[:, :-2] < 0.01))
