"""Laplace's approximation of the marginal likelihood, with a measure of its own error.

With d parameters, a mode z and the inverse S of the negative Hessian there, the approximation is

    log p(y) = log p(y | z) + log p(z) + d/2 log(2 pi) + 1/2 log det S.

It is exact for a Gaussian posterior (Tierney and Kadane, 1986). More draws would not shrink its
error, so importance sampling measures that.
"""

import numpy as np
from scipy import special, stats

from pfjax.inference.comparison.harmonic_mean import EvidenceEstimate
from pfjax.inference.curvature import GaussianApproximation, Matrix
from pfjax.inference.mcmc.base import LogPosterior
from pfjax.inference.mcmc.covariance import from_draws
from pfjax.inference.mcmc.diagnostics import Draws, noise_sd
from pfjax.inference.mcmc.kernel import evaluate
from pfjax.inference.mcmc.mode import newton_step, span_for
from pfjax.inference.mcmc.proposals import MixtureKernel, first_tuning
from pfjax.inference.mcmc.truncated_normal import log_constant
from pfjax.runtime.keys import seeds

# The importance sampler takes this many draws from a Student t with these degrees of freedom.
_CHECKS, _DEGREES = 2000, 7
# A dear likelihood gets this many times fewer evaluations.
_THRIFT = 4
# A random likelihood at the mode is averaged over this many keys.
_REPLICATES = 64


def laplace_from_draws(
    target: LogPosterior, z: Draws, generator: np.random.Generator
) -> EvidenceEstimate:
    """Find the mode of the unconstrained coordinates, and apply Laplace's approximation there.

    Args:
        target: The log posterior density.
        z: Draws from it. Newton's method starts from their mean and covariance.
        generator: The source of the random numbers.
    """
    flat = np.concatenate(z)
    widths = np.diag(np.maximum(flat.std(axis=0), 1e-12))
    moments = GaussianApproximation(flat.mean(axis=0), from_draws(z, widths, effective=len(flat)))
    seed = seeds(generator, 1)

    def under_one_key(points: np.ndarray) -> np.ndarray:
        return log_densities(target, points, seed)

    mode, span = moments, 0.02
    if not target.core.filter.smooth:
        span = span_for(noise_sd(_replicate(target, mode.mean, _REPLICATES, generator)))
    for _ in range(20 if span < 1 else 3):
        mode, settled = newton_step(under_one_key, mode, span, np.full(len(widths), np.inf))
        if settled:
            break
    # The draws' moments cover a skewed posterior better than the curvature at the mode does.
    return _laplace(target, mode, moments, generator)


def laplace_at_mode(
    target: LogPosterior, root: Matrix, generator: np.random.Generator
) -> EvidenceEstimate:
    """Apply Laplace's approximation in the parameters' own units, as Dynare does.

    The Gaussian is carried to unconstrained coordinates by the delta method. That leaves the value
    as it is, since the Jacobian in the density cancels the one in det S, and it keeps the draws of
    the importance sampler within the bounds.

    Args:
        target: The log posterior density, whose coordinates start at the mode.
        root: A square root of S, in the parameters' own units.
        generator: The source of the random numbers.
    """
    z = target.coordinates.start
    derivatives = np.exp(target.coordinates.log_derivatives(z))
    mode = GaussianApproximation(np.asarray(z), root / derivatives[:, None])
    return _laplace(target, mode, mode, generator)


def _laplace(
    target: LogPosterior,
    mode: GaussianApproximation,
    proposal: GaussianApproximation,
    generator: np.random.Generator,
) -> EvidenceEstimate:
    """Compute Laplace's value at `mode`, and check it by importance sampling around `proposal`.

    The standard error is the root of the squared gap between the two, plus the variance of the
    importance sampler. So it also shows the Gaussian's mass where the model has no solution.
    """
    thrift = _THRIFT if target.core.filter.dear else 1
    count, checks = _REPLICATES // thrift if target.core.filter.random else 1, _CHECKS // thrift
    value = _log_mean(_replicate(target, mode.mean, count, generator)) + log_constant(mode.scale)
    student = stats.multivariate_t(np.zeros(len(mode.mean)), df=_DEGREES)
    standard = student.rvs(checks, random_state=generator).reshape(checks, -1)
    points = proposal.mean + standard @ proposal.scale.T
    log_weights = log_densities(target, points, seeds(generator, checks)) - student.logpdf(standard)
    check = _log_mean(log_weights) + np.linalg.slogdet(proposal.scale)[1]
    effective = 1 / (special.softmax(log_weights) ** 2).sum()
    error = np.sqrt((check - value) ** 2 + 1 / effective - 1 / checks)
    return EvidenceEstimate(float(value), float(error), float(effective))


def log_densities(target: LogPosterior, points: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Evaluate the target through the random walk's kernel, which a run may have compiled."""
    tuning = first_tuning(GaussianApproximation(points[0], np.eye(points.shape[1])))
    tuning["widths"] = np.full(points.shape[1], np.inf)
    return evaluate(MixtureKernel(target), tuning, points, keys)


def _replicate(
    target: LogPosterior, point: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Evaluate the target at one point under `count` fresh keys."""
    return log_densities(target, np.tile(point, (count, 1)), seeds(generator, count))


def _log_mean(logs: np.ndarray) -> float:
    return special.logsumexp(logs) - np.log(len(logs))
