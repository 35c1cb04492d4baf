"""Convergence diagnostics: R-hat and effective sample sizes (ESS).

They are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and agree with ArviZ's,
which takes seconds to import. Each takes draws over (chain, draw, parameter) and gives one number
for each parameter. That is NaN if the parameter never moved, or if the chains are too short.
"""

import numpy as np
from jaxtyping import Float
from scipy import fft, special, stats

Draws = Float[np.ndarray, "chain draw d"]
# A run has converged only if each R-hat is below the first, and each bulk ESS reaches the second.
R_HAT_LIMIT = 1.05
FEWEST_EFFECTIVE = 200
# The number of keys over which the Monte Carlo error of a log-likelihood is measured.
NOISE_REPLICATES = 32
_SHORTEST = 4


def r_hat(draws: Draws) -> Float[np.ndarray, " d"]:
    """Compute the rank-normalised split R-hat, which is near 1 if the chains agree.

    Each chain is split in two, and each draw is replaced by the normal score of its rank. With
    halves of n draws, a mean variance W within them and a variance B of their means, R-hat is
    sqrt(B / W + 1 - 1 / n). The same is done for the distances from the median, which reveals
    chains that differ in their spread, and the larger value is returned.

    Example:
        >>> draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> draws[0, :, 1] += 1
        >>> r_hat(draws).round(1)
        array([1. , 1.1])
    """
    if draws.shape[1] < _SHORTEST:
        return np.full(draws.shape[2], np.nan)
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    return np.fmax(*(_scale_reduction(_normal_scores(x)) for x in (halves, folded)))


def bulk_size(draws: Draws) -> Float[np.ndarray, " d"]:
    """Compute the bulk ESS, which is that of the ranks' normal scores. It needs no variance."""
    return _each_ess(_normal_scores(_split(draws)))


def tail_size(draws: Draws) -> Float[np.ndarray, " d"]:
    """Compute the tail ESS, which is the smaller of those of the 5% and the 95% quantile."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return np.minimum(effective_size(1.0 * (draws <= low)), effective_size(1.0 * (draws <= high)))


def effective_size(draws: Draws) -> Float[np.ndarray, " d"]:
    """Compute the ESS of the mean: the number of independent draws that would be as precise.

    For N draws with the autocorrelations rho[k], it is N / (1 + 2 (rho[1] + rho[2] + ...)). The sum
    is cut off by Geyer's (1992) initial monotone sequence.
    """
    return _each_ess(_split(draws))


def longest_stay(draws: Draws) -> np.ndarray:
    """Count, for each chain, the most draws in a row at one point."""
    moved = (np.diff(draws, axis=1) != 0).any(axis=2)
    return np.array([np.diff(np.flatnonzero(np.r_[True, row, True])).max() for row in moved])


def noise_sd(values: np.ndarray) -> float:
    """Compute the s.d. of repeated log-likelihood estimates at one point.

    Estimates of `-inf` are left out, since a chain rejects them and stays unbiased.
    """
    finite = values[np.isfinite(values)]
    return float(finite.std(ddof=1)) if len(finite) > 1 else np.inf


def _split(draws: Draws) -> Draws:
    """Treat each half of a chain as a chain, so that a drift shows as disagreement."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _normal_scores(draws: Draws) -> Draws:
    ranks = stats.rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _scale_reduction(draws: Draws) -> np.ndarray:
    within, between = draws.var(axis=1, ddof=1).mean(0), draws.mean(1).var(axis=0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(between / within + 1 - 1 / draws.shape[1])


def _each_ess(draws: Draws) -> np.ndarray:
    return np.array([_ess(draws[..., column]) for column in range(draws.shape[2])])


def _ess(draws: Float[np.ndarray, "chain draw"]) -> float:
    """Compute one parameter's ESS, with the autocovariances from a Fourier transform."""
    length = draws.shape[1]
    if length < _SHORTEST or not np.ptp(draws) > 0:
        return np.nan
    padded = fft.next_fast_len(2 * length)
    spectrum = np.abs(fft.rfft(draws - draws.mean(1, keepdims=True), padded)) ** 2
    covariances = fft.irfft(spectrum.mean(0), padded)[:length] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + draws.mean(1).var(ddof=1))
    correlations[0] = 1.0
    # Geyer (1992): the sums of adjacent pairs are positive and fall, until noise takes over.
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(1)
    stop = np.argmax(np.r_[pairs[:-1] < 0, True])
    time = -1 + 2 * np.minimum.accumulate(pairs[:stop]).sum() + max(correlations[2 * stop], 0)
    return draws.size / max(time, 1 / np.log10(draws.size))
