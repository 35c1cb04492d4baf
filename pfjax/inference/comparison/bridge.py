"""Bridge sampling (Meng and Wong, 1996), between the posterior and a normalising flow.

With a normalised density q, and l = likelihood * prior / q, the marginal likelihood Z solves

    mean over draws of q of  l / (s l + Z)  =  Z * mean over posterior draws of  1 / (s l + Z),

where s is the posterior's number of effective draws over the number of draws of q. The terms on
both sides are bounded. So no single draw carries the estimate, whatever the tails of q, and the
standard error holds on a curved ridge, where that of the harmonic mean does not.
"""

import jax
import numpy as np
from jaxtyping import Float
from scipy import optimize, special

from pfjax.errors import PfjaxError
from pfjax.inference.comparison.harmonic_mean import EvidenceEstimate
from pfjax.inference.comparison.laplace import log_densities
from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc.base import LogPosterior
from pfjax.inference.mcmc.covariance import from_draws
from pfjax.inference.mcmc.diagnostics import Draws, effective_size
from pfjax.inference.mcmc.flow import fit_flow, gaussian_flow, restore, standardise
from pfjax.inference.mcmc.soft_bounds import choose_widths, harden, soften
from pfjax.inference.mcmc.truncated_normal import halves, log_constant, require_distinct
from pfjax.runtime.keys import seeds

# The number of new evaluations of the likelihood, and that for a dear one.
_DRAWS, _DEAR_DRAWS = 2000, 500
_restore = jax.jit(jax.vmap(restore, (None, 0)))
_standardise = jax.jit(standardise)


def bridge(
    target: LogPosterior,
    z: Draws,
    log_density: Float[np.ndarray, "chain draw"],
    generator: np.random.Generator,
) -> EvidenceEstimate:
    """Fit the flow to the first half of the draws, and bridge between it and the second half.

    A noisy but unbiased likelihood needs no correction, if the posterior's draws keep the values
    that the chain stored and the flow's draws get fresh ones.

    Args:
        target: The log posterior density.
        z, log_density: Draws from it in unconstrained coordinates, and their stored values.
        generator: The source of the random numbers.
    """
    bounds = target.coordinates.bounds
    (early, late), (early_values, late_values) = halves(z), halves(log_density[..., None])
    require_distinct(np.concatenate(early))
    widths = choose_widths(bounds, np.concatenate(early))
    u, slopes = soften(bounds, widths, early)
    points, heights = np.concatenate(u), (early_values[..., 0] - slopes.sum(axis=-1)).ravel()
    scale = from_draws(u, np.diag(np.maximum(points.std(axis=0), 1e-12)), effective=len(points))
    flow = gaussian_flow(GaussianApproximation(points.mean(axis=0), scale))
    order = generator.permutation(len(points))
    flow = fit_flow(flow, points[order], heights[order], points, heights, generator, of_draws=1.0)

    def log_flow(z: np.ndarray) -> np.ndarray:
        u, slopes = soften(bounds, widths, z)
        x, log_jacobian = map(np.asarray, _standardise(flow, u))
        return log_jacobian + slopes.sum(axis=-1) - (x**2).sum(axis=-1) / 2 - log_constant(scale)

    count = _DEAR_DRAWS if target.core.filter.dear else _DRAWS
    normals = generator.standard_normal((count, z.shape[-1]))
    drawn = harden(bounds, widths, np.asarray(_restore(flow, normals)))
    at_flow = log_densities(target, drawn, seeds(generator, count))
    at_flow = np.where(np.isfinite(at_flow), at_flow - log_flow(drawn), -np.inf)
    return _solve(late_values[..., 0] - log_flow(late), at_flow)


def _solve(at_posterior: np.ndarray, at_flow: np.ndarray) -> EvidenceEstimate:
    """Find log Z from log l at both sets of draws, with Frühwirth-Schnatter's (2004) error."""

    def effective(values: np.ndarray) -> float:
        return float(np.nan_to_num(effective_size(values[..., None])[0], nan=1.0))

    log_share = np.log(effective(at_posterior) / len(at_flow))

    def terms(log_z: float) -> tuple[np.ndarray, np.ndarray]:
        shift = log_share - log_z
        return special.expit(at_flow + shift), special.expit(-at_posterior - shift)

    def gap(log_z: float) -> float:
        of_flow, of_posterior = terms(log_z)
        return of_flow.mean() - np.exp(log_share) * of_posterior.mean()

    if not np.isfinite(at_flow).any():
        raise PfjaxError(
            "No draw of the flow has a likelihood, so there is no evidence. Take more."
        )
    ends = at_flow.max(), at_posterior.min()
    value = optimize.brentq(gap, min(ends) - 50, max(ends) + 50)
    of_flow, of_posterior = (part / part.mean() for part in terms(value))
    variance = of_flow.var() / len(at_flow) + of_posterior.var() / effective(of_posterior)
    even = min(
        len(at_flow) / np.mean(of_flow**2), effective(of_posterior) / np.mean(of_posterior**2)
    )
    return EvidenceEstimate(float(value), float(np.sqrt(variance)), float(even))
