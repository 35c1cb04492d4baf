"""The search for the mode, and the covariances with which the chains are tuned."""

import types

import jax
import numpy as np
import pytest

import pfjax as pj
from pfjax.inference.coordinates import Bounds, choose_coordinates
from pfjax.inference.mcmc import nuts
from pfjax.inference.mcmc.base import SampleTask
from pfjax.inference.mcmc.covariance import from_draws_and_gradients
from pfjax.inference.mcmc.mode import find_mode
from tests.inference.mcmc import small


def gaussian(generator, dimension):
    """Scales from 1e-4 to 100, and strong correlations."""
    mixing = generator.standard_normal((dimension, dimension)) + 0.5 * np.eye(dimension)
    return np.logspace(-4, 2, dimension)[:, None] * mixing


@pytest.mark.parametrize("seed", range(5))
def test_the_mode_and_curvature_of_an_ill_scaled_gaussian(seed):
    generator = np.random.default_rng(seed)
    factor = gaussian(generator, 6)
    centre = factor @ generator.normal(0, 10, 6)
    free = types.SimpleNamespace(bounds=Bounds(np.full(6, -np.inf), np.full(6, np.inf)))

    def density(points):
        return -(np.linalg.solve(factor, (points - centre).T) ** 2).sum(axis=0) / 2

    mode = find_mode(density, free, np.zeros(6), noise=0.0, budget=1000)
    assert density(mode.mean[None])[0] > -1e-6
    ratios = np.linalg.svd(np.linalg.solve(factor, mode.scale), compute_uv=False)
    np.testing.assert_allclose(ratios, 1, rtol=1e-4)


def test_a_saddle_and_a_wall_still_give_a_covariance():
    def density(points):
        x, y = points.T
        return np.where(y < 0.3, x**2 - x**4 - y**2 / 2, -np.inf)

    free = types.SimpleNamespace(bounds=Bounds(np.full(2, -np.inf), np.full(2, np.inf)))
    mode = find_mode(density, free, np.zeros(2), noise=0.0, budget=1000)
    sizes = np.linalg.svd(mode.scale, compute_uv=False)
    assert np.isfinite(density(mode.mean[None]))
    assert 0.05 < sizes.min() <= sizes.max() < 5


def test_gradients_give_a_gaussians_covariance_from_few_draws():
    generator = np.random.default_rng(2)
    factor = np.eye(10) + 0.1 * generator.standard_normal((10, 10))
    standard = generator.standard_normal((2, 50, 10))
    found = from_draws_and_gradients(
        standard @ factor.T, -standard @ np.linalg.inv(factor), np.eye(10)
    )
    np.testing.assert_allclose(np.linalg.svd(np.linalg.solve(factor, found))[1], 1, atol=0.05)


def test_a_large_model_s_search_evaluates_the_same_density_without_gradients(monkeypatch):
    monkeypatch.setattr(nuts, "_MANY_PARAMETERS", 2)
    lik = pj.Likelihood(small.MODEL, small.DATA)
    job = SampleTask(lik, choose_coordinates(lik.model), None, 1, 1, 0, 1, None, print)
    values = np.array([[0.3, 0.5], [0.9, 1.5], [1.1, 1.0]])
    z = job.coordinates.bounds.unconstrain(values)
    found = pj.NUTS()._evaluate(job, z, np.zeros((1, 2), np.uint32))
    exact = small.log_likelihood(*values[:2].T) + jax.vmap(job.target.log_prior)(z[:2])
    np.testing.assert_allclose(found, [*exact, -np.inf])
