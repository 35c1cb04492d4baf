"""R-hat, effective sample sizes, the search for the mode and the harmonic mean, in NumPy alone."""

import types

import numpy as np
import pytest
from scipy import signal, stats

from pfjax.inference.comparison.harmonic_mean import harmonic_mean
from pfjax.inference.mcmc import diagnostics
from pfjax.inference.mcmc.covariance import from_draws_and_gradients
from pfjax.inference.mcmc.mode import find_mode


def autoregressive(generator, rho, shape):
    shocks = generator.standard_normal((shape[0], shape[1] + 300, shape[2]))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks, axis=1)[:, 300:]


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.8])
def test_the_effective_size_of_an_autoregression(rho):
    draws = autoregressive(np.random.default_rng(0), rho, (4, 5000, 10))
    expected = 20_000 * (1 - rho) / (1 + rho)
    for sizes in (diagnostics.effective_size(draws), diagnostics.bulk_size(np.exp(3 * draws))):
        assert sizes.mean() == pytest.approx(expected, rel=0.06)


def test_r_hat_sees_location_spread_and_drift():
    draws = np.random.default_rng(1).standard_normal((4, 1000, 5))
    draws[0, :, 1] += 1
    draws[0, :, 2] *= 4
    draws[:, :, 3] += np.linspace(0, 2, 1000)
    draws[:, :, 4] = 7.0
    found = diagnostics.r_hat(draws)
    assert found[0] < 1.01
    assert (found[1:4] > 1.05).all()
    assert np.isnan(found[4])
    assert np.isnan(diagnostics.bulk_size(draws)[4])


def test_the_longest_stay():
    draws = np.array([[1, 1, 2, 2, 2, 3], [1, 2, 3, 4, 5, 6], [4, 4, 4, 4, 4, 4]], float)
    assert diagnostics.longest_stay(draws[..., None]).tolist() == [3, 1, 6]


def gaussian(generator, dimension):
    """Scales from 1e-4 to 100, and strong correlations."""
    mixing = generator.standard_normal((dimension, dimension)) + 0.5 * np.eye(dimension)
    return np.logspace(-4, 2, dimension)[:, None] * mixing


@pytest.mark.parametrize("seed", range(5))
def test_the_mode_and_curvature_of_an_ill_scaled_gaussian(seed):
    generator = np.random.default_rng(seed)
    factor = gaussian(generator, 6)
    centre = factor @ generator.normal(0, 10, 6)
    free = types.SimpleNamespace(lower=np.full(6, -np.inf), upper=np.full(6, np.inf))

    def density(points):
        return -(np.linalg.solve(factor, (points - centre).T) ** 2).sum(axis=0) / 2

    bell = find_mode(density, free, np.zeros(6), noise=0.0, budget=1000)
    assert density(bell.mean[None])[0] > -1e-6
    ratios = np.linalg.svd(np.linalg.solve(factor, bell.scale), compute_uv=False)
    np.testing.assert_allclose(ratios, 1, rtol=1e-4)


def test_a_saddle_and_a_wall_still_give_a_covariance():
    def density(points):
        x, y = points.T
        return np.where(y < 0.3, x**2 - x**4 - y**2 / 2, -np.inf)

    free = types.SimpleNamespace(lower=np.full(2, -np.inf), upper=np.full(2, np.inf))
    bell = find_mode(density, free, np.zeros(2), noise=0.0, budget=1000)
    sizes = np.linalg.svd(bell.scale, compute_uv=False)
    assert np.isfinite(density(bell.mean[None]))
    assert 0.05 < sizes.min() <= sizes.max() < 5


def test_gradients_give_a_gaussians_covariance_from_few_draws():
    generator = np.random.default_rng(2)
    factor = np.eye(10) + 0.1 * generator.standard_normal((10, 10))
    standard = generator.standard_normal((2, 50, 10))
    found = from_draws_and_gradients(
        standard @ factor.T, -standard @ np.linalg.inv(factor), np.eye(10)
    )
    np.testing.assert_allclose(np.linalg.svd(np.linalg.solve(factor, found))[1], 1, atol=0.05)


def test_the_harmonic_mean_and_its_error_hold_in_twenty_dimensions():
    generator, scores = np.random.default_rng(3), []
    for _ in range(40):
        z = autoregressive(generator, 0.8, (4, 2000, 20))
        estimate = harmonic_mean(z, stats.norm.logpdf(z).sum(axis=-1) - 50)
        scores.append((estimate.value + 50) / estimate.stderr)
    assert abs(np.mean(scores)) < 4 / np.sqrt(40)
    assert 0.6 < np.std(scores) < 1.6
