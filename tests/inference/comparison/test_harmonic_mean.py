"""The harmonic mean on draws from a density whose integral is known."""

import numpy as np
from scipy import stats

from pfjax.inference.comparison.harmonic_mean import harmonic_mean
from tests.inference.mcmc.small import autoregressive


def test_the_harmonic_mean_and_its_error_hold_in_twenty_dimensions():
    generator, scores = np.random.default_rng(3), []
    for _ in range(40):
        z = autoregressive(generator, 0.8, (4, 2000, 20))
        estimate = harmonic_mean(z, stats.norm.logpdf(z).sum(axis=-1) - 50)
        scores.append((estimate.value + 50) / estimate.stderr)
    assert abs(np.mean(scores)) < 4 / np.sqrt(40)
    assert 0.6 < np.std(scores) < 1.6
