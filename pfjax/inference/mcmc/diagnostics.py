"""Whether chains have converged, by the measures of Vehtari et al. (2021, Bayesian Analysis).

They agree with ArviZ's, which takes seconds to import and differs between its versions. Arrays
are over (chain, draw, parameter), and a parameter that never moved gets NaN.
"""

import numpy as np
from jaxtyping import Float
from scipy import fft, special, stats

Draws = Float[np.ndarray, "chain draw d"]
R_HAT_LIMIT = 1.05
FEWEST_EFFECTIVE = 200
_FEWEST = 4


def r_hat(draws: Draws) -> Float[np.ndarray, " d"]:
    """The rank-normalised split R-hat: the larger of those of location and of spread."""
    if draws.shape[1] < _FEWEST:
        return np.full(draws.shape[2], np.nan)
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    return np.fmax(_scale_reduction(_scores(halves)), _scale_reduction(_scores(folded)))


def bulk_size(draws: Draws) -> Float[np.ndarray, " d"]:
    """The effective sample size of the ranks."""
    return _size(_scores(_split(draws)))


def tail_size(draws: Draws) -> Float[np.ndarray, " d"]:
    """The smaller of the effective sample sizes of the 5% and the 95% quantile."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return np.minimum(effective_size(1.0 * (draws <= low)), effective_size(1.0 * (draws <= high)))


def effective_size(draws: Draws) -> Float[np.ndarray, " d"]:
    """The effective sample size of the mean."""
    return _size(_split(draws))


def longest_stay(draws: Draws) -> np.ndarray:
    """For each chain, the most draws in a row at one point."""
    moved = (np.diff(draws, axis=1) != 0).any(axis=2)
    return np.array([np.diff(np.flatnonzero(np.r_[True, row, True])).max() for row in moved])


def _split(draws: Draws) -> Draws:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _scores(draws: Draws) -> Draws:
    ranks = stats.rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _scale_reduction(draws: Draws) -> np.ndarray:
    within, between = draws.var(axis=1, ddof=1).mean(0), draws.mean(1).var(axis=0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(between / within + 1 - 1 / draws.shape[1])


def _size(draws: Draws) -> np.ndarray:
    return np.array([_one_size(draws[..., column]) for column in range(draws.shape[2])])


def _one_size(draws: Float[np.ndarray, "chain draw"]) -> float:
    length = draws.shape[1]
    if length < _FEWEST or not np.ptp(draws) > 0:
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
