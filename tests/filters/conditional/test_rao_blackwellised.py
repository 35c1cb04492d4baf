"""`RaoBlackwellised`, against reference values and against brute force on a short sample."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pfjax as pj
from pfjax.filters.conditional import forms

# The first series is exact, and the second has a measurement error.
DATA = pd.DataFrame({"a": [0.5, -3.0, np.nan, 1.0, 0.2], "b": [0.1, -1.0, 0.7, np.nan, 2.0]})
TRANSITION, DESIGN = np.array([[0.8, 0.1], [0.0, 0.5]]), np.array([[1.0, 1.0], [0.0, 1.0]])
COV, ERRORS = np.array([[1.0, 0.2], [0.2, 0.5]]), np.diag([0.0, 0.2])
POINT = {"vol_sd_u": 0.3, "vol_rho_u": 0.8, "df_v": 5.0}


def linear(shocks):
    matrices = {"transition": TRANSITION, "design": DESIGN, "state_cov": COV, "obs_cov": ERRORS}
    matrices["initial_state_cov"] = np.eye(2)
    names = {"observables": ["a", "b"], "disturbances": ["u", "v"]}
    return pj.LinearModel(lambda p: matrices, {}, **names, init="given", shocks=shocks)


def brute_force(point, count=100_000):
    """A textbook Kalman filter for each draw of the scales from their own law."""
    rng, rho, sd, df = (
        np.random.default_rng(0),
        point["vol_rho_u"],
        point["vol_sd_u"],
        point["df_v"],
    )
    h = rng.normal(size=count) * sd / np.sqrt(1 - rho**2)
    mean, cov, logs, path = np.zeros((count, 2)), np.eye(2), 0.0, []
    for row in DATA.to_numpy():
        h = rho * h + sd * rng.normal(size=count)
        # Quantiles on a grid keep the draws smooth in the degrees of freedom.
        chi2 = stats.chi2(df).ppf((np.arange(2000) + 0.5) / 2000)[rng.permutation(count) % 2000]
        scales = np.column_stack([np.exp(h), np.sqrt((df - 2) / chi2)])
        mean = mean @ TRANSITION.T
        cov = TRANSITION @ cov @ TRANSITION.T + COV * scales[:, None] * scales[..., None]
        for cell in np.flatnonzero(~np.isnan(row)):
            cross, error = cov @ DESIGN[cell], row[cell] - mean @ DESIGN[cell]
            spread = cross @ DESIGN[cell] + ERRORS[cell, cell]
            logs = logs - (np.log(2 * np.pi * spread) + error**2 / spread) / 2
            gain = cross / spread[:, None]
            mean, cov = mean + gain * error[:, None], cov - gain[..., None] * cross[:, None]
        path.append(h)
    return special.logsumexp(logs) - np.log(count), special.softmax(logs), np.array(path), mean


@pytest.fixture(scope="module")
def lik():
    model = linear([pj.StochasticVolatility("u"), pj.StudentT("v")])
    return pj.Likelihood(model, DATA, filter=pj.RaoBlackwellised(4, threshold=0.9))


@pytest.mark.parametrize("guided", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_four_particles_are_unbiased(lik, over_keys, guided):
    lik = lik.with_filter(pj.RaoBlackwellised(4, threshold=0.9, guided=guided))
    ratios = np.exp(over_keys(lik, POINT, 20_000) - brute_force(POINT)[0])
    assert ratios.mean() == pytest.approx(1, abs=4 * np.hypot(ratios.std() / 20_000**0.5, 0.003))


@pytest.mark.slow
def test_the_gradient_is_the_score(lik):
    gradient = jax.grad(lik.with_filter(pj.RaoBlackwellised(100_000, threshold=1.0)))(POINT, 0)
    for name, value in POINT.items():
        up, down = (brute_force(POINT | {name: value + step})[0] for step in (1e-4, -1e-4))
        assert gradient[name] == pytest.approx((up - down) / 2e-4, abs=0.04)


@pytest.mark.slow
def test_filtering_and_smoothing(lik):
    value, weights, h, last = brute_force(POINT)
    lik = lik.with_filter(pj.RaoBlackwellised(20_000))
    filtered, smoothed = pj.filter(lik, POINT, key=0), pj.smooth(lik, POINT, key=0, draws=4000)
    assert filtered.log_likelihood == pytest.approx(value, abs=0.04)
    np.testing.assert_allclose(filtered.filtered.iloc[-1], weights @ last, atol=0.02)
    np.testing.assert_allclose(smoothed.mean.iloc[-1], weights @ last, atol=0.02)
    np.testing.assert_allclose(smoothed.volatility.iloc[:, 0], h @ weights, atol=0.04)
    exact = smoothed.draws.sum(axis=-1)[:, DATA["a"].notna()]
    np.testing.assert_allclose(exact - DATA["a"].dropna().to_numpy(), 0, atol=1e-8)


@pytest.mark.slow
def test_both_filters_reach_kalman_with_a_diffuse_start():
    matrices = {"transition": [[1.0, 0.0], [0.0, 0.5]], "design": 2 * DESIGN, "state_cov": COV}
    names = {"observables": ["a", "b"], "states": ["x", "z"], "disturbances": ["u", "v"]}
    gaussian, volatile = (
        pj.LinearModel(lambda p: matrices, {}, **names, init={"x": "diffuse"}, shocks=shocks)
        for shocks in (None, pj.StochasticVolatility("u"))
    )
    exact = float(pj.Likelihood(gaussian, DATA, presample=2)())
    assert (
        pj.Likelihood(gaussian, DATA, filter=pj.RaoBlackwellised(5), presample=2)(None, 0) == exact
    )
    value = pj.Likelihood(volatile, DATA, filter=pj.NAIS(4), presample=2)({"vol_sd_u": 0.0}, 0)
    assert value == pytest.approx(exact, abs=1e-9)
    value = pj.Likelihood(volatile, DATA, filter=pj.RaoBlackwellised(5))({"vol_sd_u": 0.0}, 0)
    assert value == pytest.approx(float(pj.Likelihood(gaussian, DATA)()), abs=1e-9)


@pytest.mark.parametrize("df", [2.2, 5.0, 60.0])
def test_the_weighted_mixing_variables_are_gamma(df):
    z = np.linspace(-9, 9, 4001)
    value, log_weight = map(np.ravel, jax.jit(forms._log_gamma)(np.array([[df / 2]]), z[None]))
    mass = np.exp(log_weight) * stats.norm.pdf(z) * (z[1] - z[0])
    moments = [mass.sum(), mass @ np.exp(value), mass @ np.exp(2 * value)]
    np.testing.assert_allclose(moments, [1, 1, 1 + 2 / df], atol=1e-6)
    assert np.exp(log_weight).max() < 1.5


def test_nais_refuses_student_t_shocks(lik):
    with pytest.raises(pj.ModelError, match="StudentT.*RaoBlackwellised"):
        lik.with_filter(pj.NAIS())


def test_it_meets_the_reference(uc, published, over_keys):
    lik = uc.with_filter(pj.RaoBlackwellised(200))
    assert len(published["points"]) == 2
    for entry in published["points"]:
        values = over_keys(lik, entry["params"])
        assert values.std() < 0.2
        assert values.mean() == pytest.approx(entry["loglik"], abs=4 * 0.12 / 40**0.5)


@pytest.mark.slow
def test_the_spread_with_38_log_variances(over_keys):
    model = pj.models.ucsv("MUC-F")
    lik = pj.Likelihood(model, pj.simulate(model, periods=200, key=1, observed=True))
    # About one key in twenty is too high by 1.5 to 4, and would decide the s.d. of ten values. The
    # spread of the others is under 0.5, and this measure of it has an error of about 0.15.
    assert stats.median_abs_deviation(over_keys(lik, None, 10), scale="normal") < 0.7
