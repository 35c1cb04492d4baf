"""The coordinates with soft bounds: an exact change of variables, which straightens a ridge."""

import jax
import numpy as np
import pytest

import pfjax as pj
from pfjax.inference.coordinates import Bounds
from pfjax.inference.mcmc.soft_bounds import choose_widths, harden, soften

# Two bounds, a lower one, an upper one, and none.
BOUNDS = Bounds(np.array([0.9, 2.0, -np.inf, -np.inf]), np.array([1.0, np.inf, -1.0, np.inf]))


@pytest.mark.parametrize("width", [0.003, 0.1, 30.0, np.inf])
def test_the_map_is_invertible_and_has_the_stated_derivative(width):
    z, widths = np.random.default_rng(0).normal(0, 3, (200, 4)), np.full(4, width)
    u, slopes = soften(BOUNDS, widths, z)
    np.testing.assert_allclose(harden(BOUNDS, widths, u), z, atol=1e-8)
    up, down = (soften(BOUNDS, widths, z + step)[0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(np.exp(slopes), (up - down) / 2e-5, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(soften)(BOUNDS, widths, z), (u, slopes), atol=1e-10)


def test_a_straight_ridge_that_meets_a_bound_stays_straight():
    generator, bounds = np.random.default_rng(0), Bounds(np.zeros(2), np.array([1.0, 10.0]))
    first = generator.normal(0.8, 0.1, 3000)
    values = np.column_stack([first, 5 * first + generator.normal(0, 0.02, 3000)])[first < 1]
    z = bounds.unconstrain(values)
    u = soften(bounds, choose_widths(bounds, z), z)[0]
    assert 1 - np.corrcoef(u.T)[0, 1] ** 2 < (1 - np.corrcoef(z.T)[0, 1] ** 2) / 4


def test_draws_that_never_moved_keep_their_coordinates():
    assert np.isinf(choose_widths(BOUNDS, np.zeros((50, 4)))).all()


@pytest.mark.slow
@pytest.mark.parametrize("key", [0, 1])
def test_the_readme_s_first_command_converges_and_reaches_both_ends_of_the_ridge(key):
    posterior = pj.estimate("istc_sv", key=key)
    low, high = np.quantile(posterior.draws["alpha"], [0.01, 0.99])
    assert posterior.converged
    assert posterior.to_frame()["ess"].min() > 500
    assert low < 0.3 < 0.72 < high
