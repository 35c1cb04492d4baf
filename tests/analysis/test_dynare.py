"""A DSGE model, against the results of Dynare 5.3 in cycle.json, which make_cycle.py makes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pfjax as pj


def close(ours, theirs, tolerance=1e-9):
    assert_allclose(ours, theirs, rtol=0, atol=tolerance)


def test_responses(cycle_lik, dynare):
    close(pj.irf(cycle_lik, periods=6).mean, dynare["responses"])


@pytest.mark.parametrize(("hp", "prefix"), [(None, ""), (1600, "hp_")])
def test_moments(cycle_lik, dynare, hp, prefix):
    moments = pj.moments(cycle_lik.model, lags=3, hp=hp, horizons=[1, 4])
    close(moments.mean, dynare["mean"])
    close(moments.covariance, dynare[prefix + "covariance"])
    close(moments.autocorrelation, dynare[prefix + "autocorrelation"])
    close(moments.variance_shares, dynare[prefix + "shares"])
    close(moments.horizon_shares, np.vstack(dynare["horizon_shares"]))


@pytest.mark.slow
def test_second_order_moments(quadratic_cycle, dynare, key):
    moments = pj.moments(quadratic_cycle, lags=3, horizons=[], key=key)
    assert (abs(moments.mean - dynare["pruned_mean"]) < 4 * moments.stderr["mean"]).all()
    sd = np.sqrt(np.diagonal(dynare["pruned_covariance"]))
    assert (abs(moments.sd - sd) < 4 * moments.stderr["sd"]).all()
    # The test can tell the second-order mean from the steady state.
    assert moments.mean["k"] - dynare["mean"][2] > 4 * moments.stderr.loc["k", "mean"]


@pytest.mark.parametrize("name", ["y", "k"])
def test_decomposition(cycle_lik, dynare, name):
    decomposition = pj.decompose(cycle_lik)
    theirs = np.array(dynare[f"decomposition_{name}"])
    close(decomposition[name][["e_z", "e_g", "initial state"]], theirs[:, :3])
    close(decomposition.total[["y", "c"]], cycle_lik.data)


def test_forecast(cycle_lik, dynare):
    forecast = pj.forecast(cycle_lik, periods=4)
    close(forecast.mean, dynare["forecast"])
    # Two exact series pin the last state, so the errors are sums of responses. Dynare's own bands
    # agree with its responses in the first period alone.
    close(forecast.quantile(0.95).iloc[0], dynare["forecast_95"][0], 1e-6)
    responses = np.reshape(dynare["responses"], (6, 2, 5))[:4]
    close(forecast.sd, np.sqrt(np.sum(responses**2, axis=1).cumsum(axis=0)), 1e-6)


def test_conditional_forecast_from_the_steady_state(cycle_lik, dynare):
    rest = pd.DataFrame([dynare["mean"][:2]] * 12, columns=["y", "c"])
    given = {"y": [1.6, 1.65], "c": [0.99, 1.0]}
    forecast = pj.forecast(cycle_lik.with_data(rest), periods=4, given=given, using=["e_z", "e_g"])
    close(forecast.mean, dynare["conditional"])


def test_frozen_capital_enters_production_from_the_next_period(cycle_lik, dynare, key):
    frozen = pj.counterfactual(cycle_lik, freeze="k", start=4, draws=20, key=key)
    capital, slope = frozen.baseline.mean["k"], 0.33 * dynare["mean"][0] / dynare["mean"][2]
    close(frozen.mean["k"][4:], capital[4])
    close(frozen.effect.mean["y"][5:], slope * (capital[4] - capital[4:-1]))
    with pytest.raises(pj.ModelError, match="'y' is not one"):
        pj.counterfactual(cycle_lik, freeze="y", key=key)
    with pytest.raises(pj.ModelError, match="Several shocks move c: e_z, e_g"):
        pj.counterfactual(cycle_lik, hold="c", key=key)


def test_a_frozen_state_of_a_loglinear_model_is_frozen_in_logs(tmp_path, key):
    (tmp_path / "stock.mod").write_text("""
        var k y; varexo e; model; k = 5^0.2*k(-1)^0.8*exp(e); y = k(-1)^0.3; end;
        steady_state_model; k = 5; y = 5^0.3; end;
        shocks; var e; stderr 0.1; end; varobs k; estimation(loglinear);""")
    data = pd.DataFrame({"k": 5 + np.sin(np.arange(8))})
    lik = pj.Likelihood(pj.load_mod(tmp_path / "stock.mod"), data)
    frozen = pj.counterfactual(lik, freeze="k", start=3, draws=4, key=key)
    close(frozen.mean["k"][3:], np.log(data["k"][3]), 1e-7)
    close(frozen.mean["y"][4:], 0.3 * np.log(data["k"][3]), 1e-7)
