"""The evidence of a posterior mode, against the closed form of a linear Gaussian model.

The estimates from draws are in `tests/inference/mcmc/test_posteriors.py`, beside their runs.
"""

import dataclasses
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import pfjax as pj

# The two series are LOADINGS @ (a, b) plus standard normal errors. The bound on a cuts its prior.
LOADINGS, PRIOR_SD, LOWEST = np.array([[1.0, 0.0], [1.0, 1.0]]), np.array([2.0, 0.5]), -3.0
MODEL = pj.LinearModel(
    lambda p: {
        "transition": np.zeros((2, 2)),
        "design": np.eye(2),
        "state_cov": np.eye(2),
        "obs_intercept": [p["a"], p["a"] + p["b"]],
    },
    {"a": 0.0, "b": 0.0},
    observables=["y", "z"],
    priors={"a": dist.Normal(0.0, PRIOR_SD[0]), "b": dist.Normal(0.0, PRIOR_SD[1])},
    bounds={"a": (LOWEST, np.inf)},
)
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 2)), columns=["y", "z"])
DESIGN = np.tile(LOADINGS, (len(DATA), 1))


def uncut_evidence(data):
    cov = DESIGN * PRIOR_SD**2 @ DESIGN.T + np.eye(len(DESIGN))
    return stats.multivariate_normal(cov=cov).logpdf(data.to_numpy().ravel())


@pytest.fixture(scope="module")
def lik():
    return pj.Likelihood(MODEL, DATA)


def mode_of(lik, **options):
    return pj.maximize(lik, pj.LBFGS(starts=1), posterior=True, **options)


@pytest.fixture(scope="module")
def fit(lik):
    return mode_of(lik)


def test_laplace_is_exact_for_a_gaussian_posterior(fit):
    found = pj.log_evidence(fit)
    assert (found.method, found.problems) == ("laplace", ())
    assert found.value == pytest.approx(uncut_evidence(DATA), abs=1e-6)
    assert 0 < found.stderr < 0.03


def test_a_prior_is_not_rescaled_for_a_bound_and_the_error_shows_the_mass_beyond_it(lik):
    data = DATA - 2.9
    near = mode_of(lik.with_data(data))
    inside = stats.norm(near.params["a"], near.stderr["a"]).sf(LOWEST)
    assert 0.6 < inside < 0.9
    found = pj.log_evidence(near)
    assert found.value == pytest.approx(uncut_evidence(data), abs=1e-6)
    assert found.stderr == pytest.approx(-np.log(inside), abs=0.06)


def test_a_loaded_mode_has_its_value_and_with_its_likelihood_its_error(lik, fit, tmp_path):
    path, fresh = fit.save(tmp_path / "mode.nc"), pj.log_evidence(fit)
    with pytest.warns(pj.PfjaxWarning, match=r"not measured.*lik=lik"):
        table = pj.compare({"fresh": fit, "loaded": pj.load_run(path)}).to_frame()
    np.testing.assert_allclose(table["probability"], 0.5)
    assert np.isnan(table["stderr"]["loaded"])
    # The model's own priors are passed again, so that nothing is compiled again.
    loaded = dataclasses.replace(pj.load_run(path, lik=lik), given_priors=fit.priors)
    assert pj.log_evidence(loaded) == fresh


def test_a_mode_that_the_first_release_saved():
    saved = pj.load_run(Path(__file__).with_name("mean.nc"))
    assert "priors" not in saved.record
    found = pj.log_evidence(saved)
    expected = stats.multivariate_normal(cov=np.eye(6) + 1).logpdf([1, 2, 3, 2, 1, 3])
    assert found.value == pytest.approx(expected, abs=1e-6)
    assert found.stderr < 0.03


def test_a_mode_on_a_bound_or_without_a_covariance_is_refused(lik):
    with pytest.raises(pj.PfjaxError, match="on or beside a bound in a,"):
        pj.log_evidence(mode_of(lik.with_data(DATA - 5)))
    with pytest.raises(pj.PfjaxError, match="no covariance.*stderr=True"):
        pj.log_evidence(mode_of(lik, stderr=False))


@pytest.mark.parametrize(
    ("changes", "method", "message"),
    [
        ({"log_posterior": None}, None, "maximum-likelihood fit"),
        ({"flat": (("a", "b"),)}, None, "flat in a, b,"),
        ({"record": {"priors": {"a": {"family": "Normal"}}}}, None, "'b' was estimated without"),
        ({"record": {"priors": {"a": {"family": "ImproperUniform"}}}}, None, "'a' is improper"),
        ({}, "harmonic", "'harmonic' needs draws"),
        ({}, "smc", "'smc' needs draws"),
    ],
)
def test_compare_names_the_model_that_it_refuses(fit, changes, method, message):
    runs = {"mine": dataclasses.replace(fit, **changes), "other": fit}
    with pytest.raises(pj.PfjaxError, match=f"mine: .*{message}"):
        pj.compare(runs, method=method)


def test_a_search_that_did_not_converge_gives_a_warning(fit):
    with pytest.warns(pj.PfjaxWarning, match="may not be the mode"):
        assert pj.log_evidence(dataclasses.replace(fit, converged=False)).problems
