"""Linear Gaussian models, against closed forms and statsmodels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

import pfjax as pj

VARIANCE = 0.25 / (1 - 0.8**2)


def peer(data, start, **matrices):
    model = MLEModel(data, k_states=len(matrices["transition"]), initialization=start)
    for name, matrix in (matrices | {"selection": np.eye(model.k_states)}).items():
        model[name] = np.array(matrix)
    return model.smooth([])


def ar1_peer(data):
    return peer(
        data,
        "stationary",
        transition=[[0.8]],
        state_intercept=[[0.2]],
        state_cov=[[0.25]],
        design=[[1.0]],
        obs_cov=[[0.09]],
    )


def trend_peer(data):
    start = Initialization(2)
    start.set(0, "diffuse")
    start.set(1, "stationary")
    return peer(
        data,
        start,
        transition=np.diag([1, 0.6]),
        state_cov=np.diag([0.09, 0.25]),
        design=[[1, 1.0]],
    )


def test_given_shocks_start_at_rest_and_hit_in_the_first_period(ar1):
    path = pj.simulate(ar1, shocks=pd.DataFrame({"e": [2.0]}), periods=4)
    assert_allclose(path["x"], 1 + 2 * 0.8 ** np.arange(4))


def test_a_random_path_has_the_models_variance_and_repeats(ar1, key):
    data = pj.simulate(ar1, {"rho": 0.0}, periods=4000, key=key, observed=True)
    assert data["y"].var() == pytest.approx(0.34, rel=4 * np.sqrt(2 / 4000))
    assert data.equals(pj.simulate(ar1, {"rho": 0.0}, periods=4000, key=key, observed=True))


def test_responses_decay_at_the_root(ar1):
    responses = pj.irf(ar1, periods=5, size=-2)
    assert_allclose(responses["e"]["y"], -(0.8 ** np.arange(5)))
    assert list(responses.to_frame()) == ["mean"]


def test_responses_carry_a_posteriors_uncertainty(ar1, posterior_of):
    roots = np.linspace(0.1, 0.9, 20)
    responses = pj.irf(ar1, posterior_of(rho=roots), periods=5, points=20)
    assert responses["e"].loc[3, "x"] == pytest.approx(0.5 * np.mean(roots**2))
    assert responses.band(0.8)[1].loc[2, ("e", "x")] == pytest.approx(0.5 * np.quantile(roots, 0.9))


def test_moments_of_an_autoregression(ar1):
    moments = pj.moments(ar1)
    assert_allclose(moments.mean, 1)
    assert_allclose(moments.covariance, VARIANCE)
    assert_allclose(moments.autocorrelation.loc["x"], 0.8 ** np.arange(1, 6))


def test_a_unit_root_has_no_moments_but_its_cycle_does(trend_lik):
    with pytest.warns(pj.PfjaxWarning, match="drives level, y"):
        moments = pj.moments(trend_lik.model, horizons=2)
    assert_allclose(moments.sd, [np.nan, np.sqrt(0.25 / 0.64), np.nan])
    assert moments.horizon_shares.loc[(2, "y"), "lasting"] == pytest.approx(0.18 / (0.18 + 0.34))

    def spectrum(frequency):
        penalty = 4 * 1600 * (1 - np.cos(frequency)) ** 2
        return (penalty / (1 + penalty)) ** 2 * 0.09 / (2 - 2 * np.cos(frequency)) / np.pi

    variance = pj.moments(trend_lik.model, hp=1600).sd["level"] ** 2
    assert variance == pytest.approx(integrate.quad(spectrum, 0, np.pi)[0], rel=1e-7)


@pytest.mark.parametrize("hp", [None, 100])
def test_simulated_moments_agree_with_exact_ones(ar1, key, hp):
    exact, simulated = pj.moments(ar1, hp=hp), pj.moments(ar1, hp=hp, draws=200, key=key)
    for name in "mean", "sd":
        gap = getattr(simulated, name) - getattr(exact, name)
        assert (gap.abs() < 4 * simulated.stderr[name]).all()
        assert (simulated.stderr[name] < 0.02).all()
    # Bartlett's formula bounds the standard error by sqrt(5 / 80,000).
    assert_allclose(simulated.autocorrelation, exact.autocorrelation, atol=0.03)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_moments_equal_sums_over_responses(seed):
    draw = np.random.default_rng(seed).normal
    transition, root = draw(size=(3, 3)), draw(size=(3, 3))
    transition *= 0.8 / np.abs(np.linalg.eigvals(transition)).max()
    matrices = {"transition": transition, "state_cov": root @ root.T, "design": draw(size=(1, 3))}
    model = pj.LinearModel(lambda p: matrices, {}, observables=["y"])
    responses = pj.irf(model, periods=150).mean.to_numpy().reshape(150, 3, 4)
    moments = pj.moments(model)
    assert_allclose(moments.covariance, np.einsum("tsi,tsj->ij", responses, responses))
    lagged = np.einsum("tsi,tsi->i", responses[2:], responses[:-2])
    assert_allclose(moments.autocorrelation[2] * moments.sd**2, lagged)
    assert_allclose(moments.variance_shares.T * moments.sd**2, np.sum(responses**2, axis=0))


def test_forecast_equals_statsmodels(ar1_lik):
    forecast, theirs = pj.forecast(ar1_lik), ar1_peer(ar1_lik.data).get_forecast(8)
    assert forecast.mean.index.equals(theirs.predicted_mean.index)
    assert_allclose(forecast.mean["y"], theirs.predicted_mean)
    assert_allclose(forecast.to_frame().loc["y", ["5%", "95%"]], theirs.conf_int(alpha=0.1))
    assert_allclose(forecast.cdf(forecast.quantile(0.3)), 0.3)
    assert_allclose(pj.forecast(ar1_lik, errors=False).sd["y"], forecast.sd["x"])


def test_a_condition_is_news_about_the_state_and_the_shocks(trend_lik):
    future = [np.nan, 52.0, np.nan, 49.0, np.nan]
    forecast = pj.forecast(trend_lik, periods=5, given={"y": future})
    theirs = trend_peer(np.r_[trend_lik.data["y"], future])
    assert_allclose(forecast.mean[["level", "cycle"]], theirs.smoothed_state.T[30:])
    variances = np.diagonal(theirs.smoothed_state_cov)[30:]
    assert_allclose(forecast.sd[["level", "cycle"]] ** 2, variances)
    assert_allclose(forecast.to_frame().loc[("y", 31)], [52, 0, 52, 52])


def test_a_scenario_leaves_the_other_shocks_alone(trend_lik):
    free = pj.forecast(trend_lik, periods=5)
    forecast = pj.forecast(
        trend_lik, periods=5, given=pd.Series({31: 55.0}, name="y"), using="passing"
    )
    assert forecast.mean.loc[31, "y"] == pytest.approx(55)
    assert_allclose(forecast.mean["level"], free.mean["level"])
    assert_allclose(forecast.sd["level"], free.sd["level"])
    assert_allclose(forecast.shocks["lasting"], 0)
    with pytest.raises(pj.ModelError, match="cannot bring about"):
        pj.forecast(trend_lik, periods=5, given={"level": [50.0]}, using="passing")


def test_a_posteriors_forecast_is_the_mixture_of_its_points(ar1_lik, posterior_of, key):
    drifts = [-1.0, 1.0]
    mixed = pj.forecast(ar1_lik, posterior_of(drift=drifts), points=2, draws=20_000, key=key)
    parts = [pj.forecast(ar1_lik, {"drift": drift}).cdf(1.5) for drift in drifts]
    assert_allclose(mixed.cdf(1.5), sum(parts) / 2, atol=4 * 0.5 / np.sqrt(20_000))


def test_prefiltered_results_are_in_the_units_of_the_data(ar1_lik, key):
    lik = pj.Likelihood(ar1_lik.model, ar1_lik.data + 100, prefilter=True)
    centred = ar1_peer(lik.data - lik.data.mean() + 1).forecast(8)
    assert_allclose(pj.forecast(lik).mean["y"], centred + lik.data["y"].mean() - 1)
    assert pj.forecast(lik, given={"y": [103.0]}).mean["y"].iloc[0] == pytest.approx(103)
    assert_allclose(pj.decompose(lik)["y"]["steady state"], lik.data["y"].mean())
    assert pj.predictive(lik, {}, key=key).mean["y"].mean() == pytest.approx(101, abs=0.5)


def test_decomposition_adds_up_to_the_data_and_fills_its_gaps(trend_lik):
    parts = pj.decompose(trend_lik)["y"]
    assert list(parts) == ["lasting", "passing", "initial state", "steady state"]
    states = trend_peer(trend_lik.data["y"].to_numpy()).smoothed_state
    assert_allclose(parts.sum(axis=1), trend_lik.data["y"].fillna(pd.Series(states.sum(axis=0))))
    assert_allclose(parts["lasting"], states[0] - states[0, 0], atol=1e-10)
    grouped = pj.decompose(trend_lik, groups={"all": ["passing", "lasting"]})["y"]
    assert_allclose(grouped["all"], parts["lasting"] + parts["passing"], atol=1e-10)


def test_diagnostics_equal_statsmodels(ar1_lik):
    ours, theirs = pj.diagnose(ar1_lik, lags=6), ar1_peer(ar1_lik.data)
    tests = ours.tests.loc["y"]
    assert_allclose(ours.residuals["y"], theirs.standardized_forecasts_error[0])
    normality = tests[["jarque_bera", "p_normal", "skewness", "kurtosis"]]
    assert_allclose(normality, theirs.test_normality("jarquebera")[0])
    serial = theirs.test_serial_correlation("ljungbox", lags=6)[0, :, -1]
    assert_allclose(tests[["ljung_box", "p_uncorrelated"]], serial)
    variance = theirs.test_heteroskedasticity("breakvar")[0]
    assert_allclose(tests[["variance_ratio", "p_homoskedastic"]], variance)
    assert_allclose(ours.fitted["y"], theirs.smoothed_state[0])
    errors = pj.decompose(ar1_lik)["y"]["measurement error"]
    assert_allclose(errors, theirs.smoothed_measurement_disturbance[0])
    assert ours.fit.loc["y", "rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_diffuse_and_missing_dates_have_no_residual(trend_lik):
    residuals = pj.diagnose(trend_lik).residuals["y"]
    assert list(residuals.index[residuals.isna()]) == [0, 7, 29]


def test_a_held_state_keeps_its_value_and_a_held_shock_lets_it_decay(trend_lik, key):
    held = pj.counterfactual(trend_lik, hold="level", start=10, draws=50, key=key)
    was = held.baseline.mean
    level = np.r_[was["level"][:10], [was["level"][10]] * 20]
    assert_allclose(held.mean["y"], level + was["cycle"])
    calm = pj.counterfactual(
        trend_lik, hold={"passing": 0, "level": 48}, start=10, draws=50, key=key
    )
    assert_allclose(calm.mean["y"][10:], 48 + was["cycle"][9] * 0.6 ** np.arange(1, 21))
    assert_allclose(calm.effect.mean[:10], 0, atol=1e-12)


def test_the_prior_predictive_rejects_points_with_no_solution(ar1_lik, key):
    prior = pj.predictive(ar1_lik, draws=400, key=key)
    assert stats.kstest(prior.params["rho"], "uniform").pvalue > 0.001
    assert prior.rejected == pytest.approx(100, abs=4 * np.sqrt(400 * 0.2) / 0.8)
    assert np.isfinite(ar1_lik.with_data(prior.dataset(3))())


def test_the_posterior_predictive_starts_in_the_stationary_law(ar1_lik, posterior_of, key):
    replicas = pj.predictive(ar1_lik, posterior_of(drift=[0.0, 0.4]), draws=400, key=key)
    first = replicas.draws[:, 0, 0] - replicas.params["drift"] / 0.2
    assert stats.kstest(first / np.sqrt(VARIANCE + 0.09), "norm").pvalue > 0.001
    check = replicas.checks.loc[("y", "mean")]
    assert check["data"] == pytest.approx(ar1_lik.data["y"].mean())
    assert check["p_larger"] == np.mean(replicas.draws.mean(axis=1) > check["data"])


def test_time_varying_matrices_are_read_at_the_right_dates():
    roots, noises = np.linspace(0.2, 0.9, 8), np.arange(8.0) * (np.arange(8) > 4)
    matrices = {
        "transition": jnp.asarray(roots)[:, None, None],
        "obs_cov": jnp.asarray(noises)[:, None, None],
        "state_cov": [[1.0]],
        "design": [[1.0]],
    }
    model = pj.LinearModel(lambda p: matrices, {}, observables=["y"])
    lik = pj.Likelihood(model, pd.DataFrame({"y": np.ones(5)}))
    forecast = pj.forecast(lik, periods=3)
    assert_allclose(forecast.mean["y"], np.cumprod(roots[5:]))
    assert forecast.sd["y"].iloc[0] ** 2 == pytest.approx(1 + noises[5])
    assert_allclose(pj.irf(lik, periods=2, start=2)["shock1"]["y"], [1, roots[4]])
    with pytest.raises(pj.ModelError, match="given for 8 dates"):
        pj.forecast(lik, periods=4)
    with pytest.raises(pj.ModelError, match="vary over time"):
        pj.moments(model)


@pytest.mark.parametrize(
    ("verb", "options", "message"),
    [
        ("simulate", {"periods": 5}, "pass a key"),
        ("simulate", {"shocks": {"ee": [1.0]}}, "Did you mean 'e'"),
        ("simulate", {"shocks": {"e": [1.0, np.nan]}}, "'e' at row 1"),
        ("irf", {"periods": 0}, "periods must be"),
        ("irf", {"periods": 10**10}, "over the limit"),
        ("irf", {"size": "big"}, "size must be"),
        ("irf", {"start": "1990Q1"}, "not one of the dates 2000Q1 to 2014Q4"),
        ("moments", {"hp": -1}, "hp must be positive"),
        ("moments", {"horizons": [0]}, "horizon must be"),
        ("forecast", {"given": {"yy": [1.0]}}, "Did you mean 'y'"),
        ("forecast", {"given": {"y": {"2030Q1": 1.0}}}, "not one of the dates 2015Q1"),
        ("forecast", {"given": {"y": [1.0], "x": [2.0]}}, "cannot bring about"),
        ("forecast", {"using": "e"}, "given=, which is missing"),
        ("decompose", {"groups": {"a": "e", "b": "e"}}, "named twice"),
        ("counterfactual", {}, "hold= or freeze="),
        ("counterfactual", {"hold": ["e", "x"], "key": 0}, "needs a shock of its own"),
        ("instantaneous_sd", {"hold": "vol_e"}, "no volatility 'vol_e'"),
        ("predictive", {"priors": {"rho": 0.5}, "key": 0}, "NumPyro distribution"),
    ],
)
def test_mistakes_are_named(ar1_lik, verb, options, message):
    with pytest.raises(pj.PfjaxError, match=message):
        getattr(pj, verb)(ar1_lik, **options)


def test_a_warning_points_at_the_users_call():
    matrices = {"transition": 1.0, "design": 1.0, "state_cov": 1.0}
    walk = pj.LinearModel(lambda params: matrices, {}, observables=["y"], init="diffuse")
    with pytest.warns(pj.PfjaxWarning, match="unit circle") as caught:
        pj.moments(walk)
    assert {warning.filename for warning in caught} == {__file__}
