"""The normalising flow: it is an exact change of variables, and it learns a curved ridge."""

import jax
import numpy as np
import pytest

import pfjax as pj
from pfjax.inference.curvature import GaussianApproximation
from pfjax.inference.mcmc import flow

standardise, restore = jax.jit(flow.standardise), jax.jit(flow.restore)
jacobian = jax.jit(jax.jacfwd(lambda fitted, z: flow.standardise(fitted, z)[0], argnums=1))


@pytest.mark.parametrize("seed", range(10))
def test_any_weights_give_an_invertible_map_with_the_stated_jacobian(seed):
    generator = np.random.default_rng(seed)
    gaussian = GaussianApproximation(
        generator.normal(size=4), np.eye(4) + generator.normal(0, 0.3, (4, 4))
    )
    fitted = flow.gaussian_flow(gaussian)
    fitted["weights"] = {
        name: generator.normal(0, 0.2, x.shape) for name, x in fitted["weights"].items()
    }
    z = gaussian.mean + gaussian.scale @ generator.normal(size=4)
    x, log_jacobian = standardise(fitted, z)
    np.testing.assert_allclose(restore(fitted, x), z, atol=1e-9)
    constant = np.linalg.slogdet(gaussian.scale)[1]
    assert np.linalg.slogdet(jacobian(fitted, z))[1] == pytest.approx(
        float(log_jacobian) - constant
    )


def test_a_curved_ridge_is_learnt_from_noisy_densities_and_few_draws():
    generator = np.random.default_rng(0)

    def draw(count, width=1.0):
        x, e = width * generator.standard_normal((2, count))
        return np.column_stack([x, x**2 / 2 + 0.2 * e]), -(x**2 + e**2) / 2

    (draws, typical), (points, densities), (fresh, truth) = draw(100), draw(3000, 1.5), draw(2000)
    gaussian = flow.gaussian_flow(
        GaussianApproximation(draws.mean(0), np.linalg.cholesky(np.cov(draws.T)))
    )
    noisy = densities + generator.standard_normal(len(points))
    errors = []
    for fitted in (gaussian, flow.fit_flow(gaussian, points, noisy, draws, typical, generator)):
        x, log_jacobian = map(np.asarray, standardise(fitted, fresh))
        errors.append(np.std(truth - log_jacobian + (x**2).sum(axis=1) / 2))
    assert errors[1] < 0.4 < 1 < errors[0]


@pytest.mark.slow
def test_the_growth_models_thin_ridge_is_followed_under_every_key():
    lik = pj.Likelihood(pj.models.growth(solver=pj.Perturbation(1)), pj.models.data("growth"))
    for key in range(6):
        posterior = pj.sample(lik, pj.RandomWalk(), draws=3000, warmup=2000, key=key)
        assert posterior.to_frame()["ess"].min() > 400
