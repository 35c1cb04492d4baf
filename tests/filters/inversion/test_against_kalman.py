"""On a linear Gaussian model, `Inversion(draws=)` must agree with the Kalman filter."""

import jax
import numpy as np
import pandas as pd
import pytest

import pfjax as pj

DRAWS = 2000


def three_series(p):
    a, c = p["error_a"], 0.7
    return {
        "transition": [[p["rho"], 0.2, 0], [0, 0.5, 0.1], [0.1, 0, 0.3]],
        "design": [[1, 0, 0.5], [0.3, 1, 0], [1, 1, 1]],
        "state_cov": [[1, 0.1, 0], [0.1, 1, 0], [0, 0, 0.5]],
        "obs_cov": [
            [a**2, 0, p["corr"] * a * c],
            [0, p["error_b"] ** 2, 0],
            [p["corr"] * a * c, 0, c**2],
        ],
        "shock_scale": np.where(np.arange(12) == 7, 3.0, 1.0)[:, None] * np.ones(3),
    }


VALUES = {"rho": 0.8, "error_a": 0.7, "error_b": 0.0, "corr": 0.6}
MODEL = pj.LinearModel(three_series, VALUES, observables=["a", "b", "c"])
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 3)), columns=["a", "b", "c"])
DATA.iloc[3, 1] = DATA.iloc[5] = DATA.iloc[10, 0] = DATA.iloc[11] = np.nan


@pytest.fixture(scope="module")
def both():
    exact = pj.Likelihood(MODEL, DATA)
    return exact.with_filter(pj.Inversion(draws=DRAWS)), exact


@pytest.mark.parametrize("point", [{}, {"error_a": 0.0}, {"rho": -0.3, "corr": 0.0}])
def test_the_likelihood_is_unbiased_with_gaps_errors_and_known_scales(both, point):
    lik, exact = both
    assert lik.filter.unbiased and lik.filter.smooth and lik.filter.random
    ratios = np.exp([lik(point, key) - exact(point) for key in range(30)])
    stderr = ratios.std(ddof=1) / np.sqrt(30)
    assert stderr < 0.003 and abs(ratios.mean() - 1) < 4 * stderr


def test_an_error_that_it_did_not_expect_is_refused(both):
    with pytest.raises(pj.ModelError, match="b had no measurement error when the likelihood was"):
        both[0].require_finite({"error_b": 0.1}, 0)


@pytest.mark.slow
def test_a_presample_and_the_noise_of_a_key():
    exact = pj.Likelihood(MODEL, DATA, presample=4)
    lik = exact.with_filter(pj.Inversion(draws=DRAWS))
    assert float(lik(key=1)) == pytest.approx(float(exact()), abs=0.02)
    assert float(lik(noise=lik.noise(1))) == pytest.approx(float(lik(key=1)), abs=1e-9)


def test_filtered_and_smoothed_moments(both):
    def close(ours, theirs, name, sd):
        # Half the draws are mirror images, and the smoother resamples.
        allowed = 5 * getattr(theirs, sd).to_numpy() / np.sqrt(DRAWS / 2) + 1e-6
        for field in name, sd:
            assert (abs(getattr(ours, field) - getattr(theirs, field)) < allowed).all(axis=None)

    ours, theirs = (pj.filter(lik, key=0) for lik in both)
    for name in "filtered", "predicted", "forecast":
        close(ours, theirs, name, f"{name}_sd")
    np.testing.assert_allclose(ours.terms, theirs.terms, atol=0.02)
    assert ours.log_likelihood == pytest.approx(float(both[0](key=0)), abs=1e-6)
    ours, theirs = (pj.smooth(lik, key=jax.random.key(0), draws=DRAWS) for lik in both)
    for name, sd in ("mean", "sd"), ("shocks", "shocks_sd"), ("errors", "errors_sd"):
        close(ours, theirs, name, sd)
