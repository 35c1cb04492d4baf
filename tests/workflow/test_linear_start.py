"""A nonlinear estimation starts from the linear model's estimates."""

import numpy as np
import pandas as pd
import pytest

import pfjax as pj

# At the file's values y cannot fall below 9.5, and the data are near 2.
MODEL = """
var x y; varexo e; parameters mu; mu = 10;
model; x = e; y = mu + x + 0.5*x^2; end;
steady_state_model; x = 0; y = mu; end;
shocks; var e; stderr 0.1; end; varobs y;
estimated_params; mu, normal_pdf, 0, 10; end;
"""


@pytest.fixture(scope="module")
def far(written):
    return written(MODEL, solver=pj.Perturbation(order=2), init="steady_state")


def test_a_start_with_no_likelihood_is_replaced(far):
    x = 0.1 * np.random.default_rng(0).normal(size=40)
    data = pd.DataFrame({"y": 2 + x + 0.5 * x**2})
    assert pj.Likelihood(far, data, filter=pj.Inversion())() == -np.inf
    fit = pj.estimate(far, data, filter="inversion", mode=True)
    assert fit.converged and abs(fit.params["mu"] - 2) < 3 * 0.1 / np.sqrt(40)


@pytest.mark.slow
def test_data_out_of_reach_of_both_are_explained(far):
    data = pd.DataFrame({"y": [2.0] * 39 + [-5.0]})
    with pytest.raises(pj.ModelError, match="Neither the start nor the linear .* at row 39"):
        pj.estimate(far, data, filter="inversion", mode=True)


def test_the_linear_version_drops_the_volatilities():
    linear = pj.models.growth(shocks=pj.StochasticVolatility("e")).linearised()
    plain = pj.models.growth(solver=pj.Perturbation(order=1))
    assert (linear.params, linear.priors.keys()) == (plain.params, plain.priors.keys())
    assert linear.solver == plain.solver and plain.linearised() is None


@pytest.mark.slow
def test_annealing_does_not_start_on_a_bound_of_the_linear_model():
    from pfjax.workflow.linear_start import linear_start

    # The linear model has beta on its bound, beside which the full model has a lower peak.
    lik = pj.Likelihood(pj.models.istc_sv(), pj.models.data("istc_sv"), filter=pj.Guided(32))
    priors = lik.model.priors
    assert linear_start(lik, {}, tuple(priors), priors, 0, None) == {}
