import numpy as np
import pytest

import pfjax as pj


def test_a_product_and_an_unused_parameter_are_named(ar):
    check = pj.identify(ar.model, free=ar.model.params)
    assert check.unidentified == (("sd", "loading"), ("unused",))
    assert check.rank == 4 and not check.identified
    assert check.to_frame().loc["sd", "most_like"] == "loading"
    assert "cannot tell sd, loading apart" in repr(check)


def test_the_verdict_is_local_and_free_of_units(ar):
    assert pj.identify(ar).identified
    assert pj.identify(ar, {"sd": 1e-7, "stderr_y": 2e-7}).identified
    assert pj.identify(ar, {"sd": 1e7, "stderr_y": 2e7}).identified
    # Without persistence, the state is a second measurement error.
    assert pj.identify(ar, {"rho": 0.0}).unidentified == (("sd", "stderr_y"),)


def test_demeaned_data_say_nothing_of_a_mean(ar):
    demeaned = pj.Likelihood(ar.model, ar.data, prefilter=True)
    assert pj.identify(demeaned).unidentified == (("mu",),)


def test_similarities_are_those_of_fishers_information(ar):
    periods, point = 12, np.array([0.5, 0.5, 0.3])
    lags = np.abs(np.subtract.outer(*[np.arange(periods)] * 2))

    def cov(rho, sd, error):
        return sd**2 * rho**lags / (1 - rho**2) + error**2 * np.eye(periods)

    changes = [
        np.linalg.solve(cov(*point), cov(*point + h) - cov(*point - h)) for h in 1e-6 * np.eye(3)
    ]
    information = np.einsum("aij,bji->ab", changes, changes)
    information /= np.sqrt(np.outer(*[np.diag(information)] * 2))
    check = pj.identify(ar, periods=periods)
    np.testing.assert_allclose(check.similarity.iloc[:3, :3], information, atol=1e-8)
    expected = np.sqrt(1 - 1 / np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose(check.collinearity, [*expected, 0], atol=1e-7)


def test_a_diffuse_level_absorbs_a_constant_and_volatility_is_not_judged():
    def matrices(p):
        return {
            "transition": [[1.0]],
            "design": [[1.0]],
            "state_cov": [[p["sd"] ** 2]],
            "state_intercept": [p["drift"]],
            "obs_cov": [[p["error"] ** 2]],
            "obs_intercept": [p["mu"]],
        }

    params = {"sd": 1.0, "drift": 0.1, "error": 0.5, "mu": 2.0}
    options = {"init": "diffuse", "disturbances": ["e"], "shocks": pj.StochasticVolatility("e")}
    model = pj.LinearModel(matrices, params, observables=["y"], **options)
    check = pj.identify(model, free=model.params)
    assert check.unidentified == (("mu",),)
    assert check.unchecked == ("vol_rho_e", "vol_sd_e")


def test_bad_input_is_explained(ar):
    with pytest.raises(pj.ModelError, match="Did you mean 'rho'"):
        pj.identify(ar, free=["rh"])
    with pytest.raises(pj.PfjaxError, match="at most 1000"):
        pj.identify(ar, periods=10**6)
    with pytest.raises(pj.ModelError, match="Expected a model"):
        pj.identify("growth.mod")
