"""Laplace's approximation of the evidence, in unconstrained coordinates, with its own error."""

import numpy as np
from scipy import special, stats

from pfjax.inference.comparison.harmonic_mean import EvidenceEstimate, log_normal
from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc import flow, proposals
from pfjax.inference.mcmc.base import LogPosterior, seeds
from pfjax.inference.mcmc.covariance import from_draws
from pfjax.inference.mcmc.diagnostics import Draws
from pfjax.inference.mcmc.kernel import evaluate, noise_sd
from pfjax.inference.mcmc.mode import newton_step, span_for

_CHECKS, _REPLICATES, _DEGREES = 2000, 64, 7


def laplace(target: LogPosterior, z: Draws, generator: np.random.Generator) -> EvidenceEstimate:
    """The log of the integral of the Gaussian that fits at the mode, which is sought among `z`.

    More draws would not shrink its error, so importance sampling measures that: `stderr` is the
    root of the squared gap between the two plus the variance of the importance sampler.
    """
    flat = np.concatenate(z)
    widths = np.diag(np.maximum(flat.std(axis=0), 1e-12))
    spread = GaussianApproximation(flat.mean(axis=0), from_draws(z, widths, effective=len(flat)))
    kernel = proposals.Moves(target)
    tuning = proposals.first_tuning(flow.from_bell(spread), leaps=True)
    seed = seeds(generator, 1)

    def fresh(points: np.ndarray) -> np.ndarray:
        return evaluate(kernel, tuning, points, seeds(generator, len(points)))

    def common(points: np.ndarray) -> np.ndarray:
        return evaluate(kernel, tuning, points, np.repeat(seed, len(points), axis=0))

    bell, span = spread, 0.02
    if not target.core.filter.smooth:
        span = span_for(noise_sd(fresh(np.tile(bell.mean, (_REPLICATES, 1)))))
    for _ in range(20 if span < 1 else 3):
        bell, settled = newton_step(common, bell, span, np.full(len(widths), np.inf))
        if settled:
            break
    top = _log_mean(fresh(np.tile(bell.mean, (_REPLICATES if target.core.filter.random else 1, 1))))
    value = top - log_normal(bell, bell.mean)[0]
    # A Student-t with the draws' moments covers a skewed posterior better than the mode's bell.
    law = stats.multivariate_t(np.zeros(len(widths)), df=_DEGREES)
    standard = law.rvs(_CHECKS, random_state=generator).reshape(_CHECKS, -1)
    log_weights = fresh(spread.mean + standard @ spread.scale.T) - law.logpdf(standard)
    check = _log_mean(log_weights) + np.linalg.slogdet(spread.scale)[1]
    effective = 1 / (special.softmax(log_weights) ** 2).sum()
    error = np.sqrt((check - value) ** 2 + 1 / effective - 1 / _CHECKS)
    return EvidenceEstimate(float(value), float(error), float(effective))


def _log_mean(logs: np.ndarray) -> float:
    return special.logsumexp(logs) - np.log(len(logs))
