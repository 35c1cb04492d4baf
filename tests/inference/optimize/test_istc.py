"""The 2007 model on US data, whose maximum is on four bounds."""

import numpy as np
import pytest

import pfjax as pj


@pytest.fixture(scope="module")
def lik(reference):
    _, model, data = reference("istc, linear")
    return pj.Likelihood(model, data)


@pytest.mark.slow
def test_lbfgs_reaches_dynares_value_and_names_the_bounds(lik):
    fit = pj.maximize(lik, pj.LBFGS())
    # istc_maximum.m prints 2245.8723 under Dynare 5.3.
    assert 2245.872 < fit.log_likelihood < 2245.9 and fit.converged and not fit.flat
    bounds = {"rho": 0.9999, "beta": 0.9999, "stderr_dlogy": 0, "stderr_logl": 0}
    assert fit.at_bound == pytest.approx(bounds)
    for sentence in [
        "stderr_dlogy goes to zero",
        "stderr_logl goes to zero",
        "beta is on its bound",
        "rho is all but on its bound",
    ]:
        assert sentence in repr(fit)
    # dlogp is white noise about -theta, and the other series add little to what it says.
    prices = lik.data["dlogp"]
    assert fit.stderr["theta"] == pytest.approx(prices.std() / np.sqrt(len(prices)), rel=0.02)
    assert fit.stderr["stderr_e_u"] == pytest.approx(
        prices.std() / np.sqrt(2 * len(prices)), rel=0.02
    )


def test_a_series_with_no_data_says_nothing_of_its_error(lik):
    free = ["rho", "alpha", "psi", "stderr_e_a", "stderr_logl"]
    assert pj.identify(lik, free=free).identified
    growth_rates = pj.Likelihood(lik.model, lik.data.assign(logl=np.nan), prefilter=True)
    assert pj.identify(growth_rates, free=free).unidentified == (("stderr_logl",),)
