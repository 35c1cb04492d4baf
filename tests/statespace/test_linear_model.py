"""A user's own matrices: what they mean, and what is refused."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions

import pfjax as pj


def build(change=lambda p: {}, params=None, **options):
    def matrices(p):
        transition = jnp.diag(jnp.array([p["rho"], 0.5]))
        cov = jnp.array([[1.0, p["corr"]], [p["corr"], 1.0]])
        return {"transition": transition, "design": [1, 1], "state_cov": cov} | change(p)

    options = {"observables": ["y"], "states": ["a", "b"]} | options
    return pj.LinearModel(matrices, params or {"rho": 0.8, "corr": 0.0}, **options)


@pytest.fixture(scope="module")
def model():
    return build(lambda p: {"state_intercept": [1.0, 0.0]})


def test_the_stationary_start_has_its_closed_form(model):
    initial = model.solved({"corr": 0.3}).initial
    assert_allclose(initial.mean, [5.0, 0.0])
    assert_allclose(initial.root @ initial.root.T, [[1 / 0.36, 0.5], [0.5, 1 / 0.75]])


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"rho": 1.0}, "modulus 1 drives a\\. Use init='diffuse', or init={'a': 'diffuse'}"),
        ({"corr": 1.01}, "state_cov is not symmetric positive semidefinite"),
        ({"rho": np.nan}, "transition is not finite"),
    ],
)
def test_a_bad_point_is_explained(model, params, message):
    with pytest.raises(pj.ModelError, match=message):
        model.solved(params)


def test_a_stationary_state_may_not_follow_a_diffuse_one():
    mixed = build(lambda p: {"transition": [[1, 0], [0.1, 0.5]]}, init={"a": "diffuse"})
    with pytest.raises(pj.ModelError, match="b cannot start stationary, since it depends on a"):
        mixed.solved(None)


def test_a_varying_covariance_with_correlations_is_kept():
    covs = np.array([[[1.0, 0.5], [0.5, 2.0]], [[4.0, -1.0], [-1.0, 0.25]]])
    space = build(lambda p: {"state_cov": covs}).solved(None)
    roots = np.asarray(space.dynamics.shocks) * np.asarray(space.shocks.scale)[:, None]
    assert_allclose(roots @ roots.mT, covs)


def test_features_add_parameters_and_priors_which_the_users_own_replace():
    prior = distributions.Uniform(3.0, 30.0)
    model = build(
        params={"rho": 0.8, "corr": 0.0, "vol_sd_u": 0.3},
        disturbances=["u", "w"],
        shocks=[pj.StochasticVolatility("u"), pj.StudentT("w")],
        priors={"df_w": prior},
    )
    assert model.params == {"rho": 0.8, "corr": 0, "vol_sd_u": 0.3, "vol_rho_u": 0.95, "df_w": 8}
    assert model.priors["df_w"] is prior
    assert set(model.priors) == {"vol_rho_u", "vol_sd_u", "df_w"}


def test_the_fingerprint_follows_the_matrices():
    def fingerprint(design):
        return build(lambda p: {"design": np.array(design)}).description.fingerprint

    assert fingerprint([1.0, 2.0]) == fingerprint([1.0, 2.0]) != fingerprint([1.0, 3.0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"change": lambda p: {"desing": 1}}, "Did you mean 'design'"),
        ({"change": lambda p: {"design": [1, 1, 1]}}, r"\(3,\), but needs \(1, 2\)"),
        ({"change": lambda p: {"design": "ones"}}, "'design' is not an array of numbers"),
        ({"change": lambda p: {"state_cov": 1.0}}, "give the matrix 'selection'"),
        ({"change": lambda p: {"obs_cov": p["rhoo"]}}, "'rhoo', which is not in params"),
        ({"change": lambda p: {"obs_cov": math.exp(p["rho"])}}, "with jax.numpy"),
        ({"change": lambda p: {"obs_cov": np.array([[p["rho"]]])}}, "with jax.numpy"),
        ({"change": lambda p: {"shock_scale": [1, 2]}}, "a row for each date"),
        ({"change": lambda p: {"initial_state": [1, 2]}}, "go together"),
        ({"init": "given"}, "go together"),
        ({"init": "difuse"}, "Did you mean 'diffuse'"),
        ({"init": {"c": "diffuse"}}, "'c', which is no state"),
        ({"states": ["a", "a"]}, "different names"),
        ({"observables": None}, "different names"),
        ({"timing": "last"}, "timing must be"),
        ({"priors": {"roh": None}}, "'roh', which is not a parameter"),
        ({"params": {"rho": "high"}}, "one finite number"),
    ],
)
def test_a_mistake_is_refused_by_name(arguments, message):
    with pytest.raises(pj.ModelError, match=message):
        build(**arguments)


def test_the_shortest_varying_matrix_sets_the_dates_covered(model):
    varying = build(lambda p: {"design": np.ones((5, 1, 2)), "obs_cov": np.ones((3, 1, 1))})
    space = varying.solved(None)
    assert (space.dates_covered(), space.dates_covered(errors=False)) == (3, 5)
    assert model.solved(None).dates_covered() is None
