"""The likelihood-ratio test against the dense Gaussian density, and Vuong's against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfjax as pj
from pfjax.inference import records
from pfjax.inference.optimize.maximum import Maximum
from tests.inference.mcmc import small

GOOD, POOR = {"rho": 0.8, "sd": 0.7}, {"rho": 0.0, "sd": 1.1}


@pytest.fixture(scope="module")
def lik():
    return pj.Likelihood(small.MODEL, small.DATA)


def test_likelihood_ratio(lik):
    expected = 2 * (small.log_likelihood(**GOOD) - small.log_likelihood(**POOR))
    noisy = lik.with_filter(pj.Bootstrap(40))
    found = pj.likelihood_ratio(lik, POOR, lik, GOOD, df=1)
    assert (found.statistic, found.stderr) == (pytest.approx(expected), 0)
    assert found.p_value == pytest.approx(2 * stats.norm.sf(np.sqrt(expected)))
    found = pj.likelihood_ratio(lik, POOR, noisy, GOOD, df=1, runs=64)
    assert abs(found.statistic - expected) < 4 * found.stderr < 1.5
    with pytest.raises(pj.ModelError, match="restricted model's log-likelihood is higher"):
        pj.likelihood_ratio(lik, GOOD, lik, POOR, df=1)
    with pytest.raises(pj.PfjaxError, match="df="):
        pj.likelihood_ratio(lik, POOR, lik, GOOD)
    with pytest.raises(pj.DataError, match="differ in their data"):
        pj.likelihood_ratio(lik, POOR, lik.with_data(-small.DATA), GOOD, df=1)


def test_vuong_is_a_newey_west_t_statistic(lik):
    from statsmodels.regression.linear_model import OLS

    totals = [
        small.log_likelihood(**GOOD, y=small.Y[:t]) - small.log_likelihood(**POOR, y=small.Y[:t])
        for t in range(1, len(small.Y) + 1)
    ]
    gaps = np.diff(totals, prepend=0)
    fit = OLS(gaps, np.ones(len(gaps))).fit(cov_type="HAC", cov_kwds={"maxlags": 2})
    found = pj.vuong(lik, GOOD, lik, POOR)
    assert (found.statistic, found.p_value) == pytest.approx((fit.tvalues[0], fit.pvalues[0]))
    larger, smaller = (
        type("Fit", (), {"params": point, "free": free})
        for point, free in [(GOOD, ("rho", "sd")), (POOR, ("sd",))]
    )
    charged = pj.vuong(lik, larger, lik, smaller, penalty="aic")
    assert charged.statistic == pytest.approx(found.statistic * (1 - 1 / gaps.sum()))
    with pytest.raises(pj.ModelError, match="does not apply"):
        pj.vuong(lik, GOOD, lik, GOOD)


def saved_and_loaded(lik, params, free, path):
    fit = Maximum(
        params=lik.model.params | params,
        log_likelihood=float(small.log_likelihood(**params)),
        log_posterior=None,
        covariance=pd.DataFrame(np.eye(len(free)), free, free),
        at_bound={},
        flat=(),
        converged=True,
        method="by hand",
        notes=(),
        log_likelihood_sd=0.0,
        starts=(),
        evaluations=0,
        data=lik.data,
        record=records.describe_run(lik, {}),
    )
    return pj.load_run(fit.save(path))


def test_loaded_maxima_give_their_parameters_and_their_degrees_of_freedom(lik, tmp_path):
    poor = saved_and_loaded(lik, POOR, ["sd"], tmp_path / "poor.nc")
    good = saved_and_loaded(lik, GOOD, ["rho", "sd"], tmp_path / "good.nc")
    found = pj.likelihood_ratio(lik, poor, lik, good)
    assert found == pj.likelihood_ratio(lik, POOR, lik, GOOD, df=1)
    plain, charged = pj.vuong(lik, GOOD, lik, POOR), pj.vuong(lik, good, lik, poor, penalty="bic")
    share = 1 - np.log(len(small.Y)) / found.statistic
    assert charged.statistic == pytest.approx(share * plain.statistic)
