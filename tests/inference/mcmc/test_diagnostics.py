"""R-hat and effective sample sizes, on draws whose answers are known."""

import numpy as np
import pytest

from pfjax.inference.mcmc import diagnostics
from tests.inference.mcmc.small import autoregressive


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
