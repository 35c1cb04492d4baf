"""What the Kalman filter refuses, and how it says so."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pfjax as pj
from pfjax.statespace.space import StateSpace

DATA = pd.DataFrame(
    np.random.default_rng(0).normal(size=(12, 4)),
    index=pd.period_range("2000Q1", periods=12, freq="Q"),
    columns=["c", "r", "i", "y"],
)


def model(design, *, errors=(0, 0, 0, 0), params=None, options=None, **matrices):
    """Four autoregressions, each with its own shock unless `matrices` says otherwise."""
    fixed = {"transition": np.diag([0.9, 0.5, 0.3, 0.7]), "state_cov": np.eye(4), "design": design}
    return pj.LinearModel(
        lambda p: (
            fixed | matrices | {"obs_cov": jnp.diag(p.get("error", 1.0) * jnp.array(errors)) ** 2}
        ),
        params or {},
        observables=list(DATA),
        **(options or {}),
    )


IDENTITY = np.vstack([np.eye(3, 4), [0.8, 0, 0.2, 0]])


@pytest.mark.parametrize("init", ["stationary", "diffuse"])
def test_an_identity_names_its_series_and_no_other(init):
    with pytest.raises(pj.ModelError, match="'y' is an exact function of 'c', 'i'\\. Add a"):
        pj.Likelihood(model(IDENTITY, options={"init": init}), DATA)


def test_too_few_shocks_are_counted():
    few = model(np.eye(4), errors=(0, 1, 1, 0), selection=np.ones((4, 1)), state_cov=1.0)
    expected = r"'y' .* of 'c', 'y' up to that date.* shocks \(1\) and measurement errors \(2\)"
    with pytest.raises(pj.ModelError, match=expected):
        pj.Likelihood(few, DATA)


def test_a_series_that_nothing_moves_is_named():
    with pytest.raises(pj.ModelError, match="no shock or measurement error moves 'r'"):
        pj.Likelihood(model(np.diag([1, 0, 1, 1])), DATA)


def test_a_singular_point_has_no_likelihood_and_is_explained_with_its_date():
    noisy = model(IDENTITY, errors=(0, 0, 0, 1), params={"error": 0.1})
    lik = pj.Likelihood(noisy, DATA.assign(i=DATA["i"]["2002Q2":]))
    assert np.isfinite(lik())
    assert lik({"error": 0.0}) == -np.inf
    with pytest.raises(pj.ModelError, match="at 2002Q2, 'y' is an exact function of 'c', 'i'"):
        lik.require_finite({"error": 0.0})
    # Data that obey the identity have no density either.
    assert lik.with_data(DATA.assign(y=0.8 * DATA.c + 0.2 * DATA.i))({"error": 0.0}) == -np.inf


def test_an_estimated_error_that_is_zero_by_default_only_warns():
    options = {"bounds": {"error": (0, 1)}}
    curable = model(IDENTITY, errors=(0, 0, 0, 1), params={"error": 0.0}, options=options)
    with pytest.warns(pj.PfjaxWarning, match="these are zero: error"):
        pj.Likelihood(curable, DATA)


@pytest.mark.parametrize("feature", [pj.StochasticVolatility, pj.StudentT])
def test_shocks_that_are_not_gaussian_are_refused(feature):
    with pytest.raises(pj.ModelError, match=f"has {feature.__name__} shocks"):
        pj.Likelihood(
            model(np.eye(4), options={"shocks": feature("shock1")}), DATA, filter=pj.Kalman()
        )


def test_a_nonlinear_model_is_refused():
    class Nonlinear(StateSpace):
        initial = shocks = error_cov = status = transition = observe = variables = None

    with pytest.raises(pj.ModelError, match="the linear model is not linear.*Guided"):
        pj.Kalman().prepare(Nonlinear(), DATA.to_numpy(), model(np.eye(4)).description)


def test_matrices_that_end_before_the_data_are_refused():
    with pytest.raises(pj.DataError, match="cover 10 dates, but the data have 12"):
        pj.Likelihood(model(np.tile(np.eye(4), (10, 1, 1))), DATA)
