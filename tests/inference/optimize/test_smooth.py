"""L-BFGS and the Hessian, against statsmodels and closed forms."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions
from scipy import optimize, stats

import pfjax as pj
from pfjax.inference.optimize.objective import Objective

NAMES = ["rho", "sd", "stderr_y", "mu"]


def dense_log_likelihood(values, y):
    rho, sd, error, mu = values
    lags = np.abs(np.subtract.outer(*[np.arange(len(y))] * 2))
    cov = sd**2 * rho**lags / (1 - rho**2) + error**2 * np.eye(len(y))
    return stats.multivariate_normal.logpdf(
        y - mu, cov=stats.Covariance.from_cholesky(np.linalg.cholesky(cov))
    )


def test_estimates_and_errors_are_those_of_the_dense_gaussian(ar, ar_fit):
    from statsmodels.tools.numdiff import approx_hess3

    y = ar.data["y"].to_numpy()
    peer = optimize.minimize(
        lambda x: -dense_log_likelihood(x, y),
        [0.8, 1, 0.7, 2],
        bounds=[(0, 0.99), (0.1, 3), (0.1, 3), (0, 4)],
        tol=1e-13,
    )
    assert ar_fit.log_likelihood == pytest.approx(-peer.fun, abs=1e-7)
    np.testing.assert_allclose([ar_fit.params[name] for name in NAMES], peer.x, atol=1e-4)
    covariance = np.linalg.inv(-approx_hess3(peer.x, dense_log_likelihood, args=(y,)))
    np.testing.assert_allclose(ar_fit.covariance, covariance, rtol=1e-3, atol=1e-6)
    assert ar_fit.converged and not ar_fit.notes
    assert ar_fit.params["loading"] == 1


def test_the_choice_of_method_is_stated(ar_fit):
    assert "LBFGS(starts=8), chosen since Kalman is smooth" in repr(ar_fit)
    assert list(ar_fit.to_frame().index) == NAMES


def test_an_error_that_goes_to_zero_is_named_and_the_rest_is_an_ar1(ar, draw_series):
    from statsmodels.tsa.arima.model import ARIMA

    y = draw_series(1, 153).rolling(4).mean().dropna()
    fit = pj.maximize(ar.with_data(y), pj.LBFGS(starts=2))
    peer = ARIMA(y.to_numpy(), order=(1, 0, 0)).fit(cov_type="approx")
    assert fit.at_bound == {"stderr_y": 0} and fit.params["stderr_y"] == 0 and fit.converged
    assert "stderr_y goes to zero" in repr(fit) and np.isnan(fit.stderr["stderr_y"])
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-4)
    np.testing.assert_allclose([fit.stderr["mu"], fit.stderr["rho"]], peer.bse[:2], rtol=5e-3)


@pytest.mark.parametrize("start", [{"stderr_y": 0.0}, {"stderr_y": 2e-10}, {"rho": 1 - 1e-9}])
def test_a_start_on_a_bound_does_not_stay_there(ar, ar_fit, start):
    fit = pj.maximize(ar, pj.LBFGS(starts=1), start=start)
    assert fit.log_likelihood == pytest.approx(ar_fit.log_likelihood, abs=1e-7)


@pytest.mark.parametrize("scale", [1e-5, 10])
def test_the_units_of_the_data_do_not_matter(ar, ar_fit, scale):
    start = {"sd": 0.5 * scale, "stderr_y": 0.3 * scale}
    fit = pj.maximize(ar.with_data(ar.data * scale), pj.LBFGS(starts=1), start=start)
    expected = ar_fit.to_frame()[["estimate", "stderr"]].mul([1, scale, scale, scale], axis=0)
    np.testing.assert_allclose(fit.to_frame()[["estimate", "stderr"]], expected, rtol=1e-5)


def test_flat_directions_are_named_and_spoil_no_other_error(ar, ar_fit):
    fit = pj.maximize(ar, pj.LBFGS(starts=2), free=[*NAMES, "loading", "unused"])
    assert fit.flat == (("sd", "loading"), ("unused",)) and fit.converged and not fit.at_bound
    assert fit.stderr["rho"] == pytest.approx(ar_fit.stderr["rho"], rel=1e-5)
    assert np.isnan(fit.stderr["sd"]) and "sd, loading apart" in repr(fit)


def test_the_posterior_mode_is_the_conjugate_one(formula):
    lik = formula(lambda x: -((x[0] - 3) ** 2) / 2 + 4 * jnp.log(x[1]) - x[1], [0.0, 1.0])
    priors = {"x0": distributions.Normal(0, 0.5), "x1": distributions.Gamma(3.0, 2.0)}
    fit = pj.maximize(lik, priors=priors, posterior=True)
    # The posteriors are N(3/5, 1/5) and Gamma(7, 3).
    assert fit.params == pytest.approx({"x0": 0.6, "x1": 2.0})
    assert fit.stderr == pytest.approx({"x0": 0.2**0.5, "x1": 2 / 6**0.5})
    assert fit.log_likelihood == pytest.approx(-(2.4**2) / 2 + 4 * np.log(2) - 2)
    prior = stats.norm.logpdf(0.6, 0, 0.5) + stats.gamma.logpdf(2, 3, scale=0.5)
    assert fit.log_posterior == pytest.approx(fit.log_likelihood + prior)


def test_every_parameter_can_end_on_a_bound(formula):
    bounds = {"x0": (0, np.inf), "x1": (0, np.inf), "x2": (-np.inf, 1)}
    lik = formula(lambda x: -5 * x[0] - 2 * x[1] ** 2 + 10 * x[2], [1.0, 1.0, 0.0], bounds=bounds)
    fit = pj.maximize(lik)
    assert fit.at_bound == {"x0": 0, "x1": 0, "x2": 1} and fit.converged


def test_random_quadratics_with_bounds_reach_the_constrained_optimum(formula):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6)) * np.logspace(0, 2, 6)
    bounds = {f"x{index}": (-1, 1) for index in range(6)}
    lik = formula(lambda x: -jnp.sum((root @ (x[:6] - x[6:])) ** 2) / 2, [0.0] * 12, bounds=bounds)
    for centre in rng.normal(size=(8, 6)):
        fixed = {f"x{6 + index}": value for index, value in enumerate(centre)}
        fit = pj.maximize(lik, pj.LBFGS(starts=1), start=fixed, free=bounds)
        peer = optimize.lsq_linear(root, root @ centre, (-1, 1), method="bvls", tol=1e-14)
        assert fit.log_likelihood == pytest.approx(-peer.cost, abs=1e-5)
        assert list(fit.at_bound) == [f"x{index}" for index in np.flatnonzero(peer.active_mask)]


def test_differences_of_the_gradient_equal_the_second_derivatives(ar, ar_fit, monkeypatch):
    seen, hessian = [], Objective.hessian
    monkeypatch.setattr(Objective, "hessian", lambda *both: seen.append(hessian(*both)) or seen[-1])
    fit = pj.maximize(ar, pj.LBFGS(starts=1, hessian="autodiff"))
    np.testing.assert_allclose(fit.covariance, ar_fit.covariance, rtol=1e-5, atol=1e-9)
    # The errors must come from that Hessian, and not from differences in its place.
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(-seen[-1]), rtol=1e-11, atol=1e-14)


def test_annealing_serves_where_the_gradient_does_not_exist(formula):
    lik = formula(lambda x: jnp.sqrt(x[0] - x[0]) - 8 * (x[0] - 1) ** 2, [0.0])
    with pytest.raises(pj.ModelError, match="gradient .* not finite.* Annealing"):
        pj.maximize(lik)
    fit = pj.maximize(lik, pj.Annealing(evaluations=160))
    assert (fit.params["x0"], fit.stderr["x0"]) == pytest.approx((1, 0.25), rel=1e-4)


def test_estimates_that_run_off_are_named(formula):
    lik = formula(lambda x: jnp.log(x[0]) - x[1] ** 2, [1.0, 1.0], bounds={"x0": (0, np.inf)})
    with pytest.warns(pj.PfjaxWarning, match="Not converged"):
        fit = pj.maximize(lik, pj.LBFGS(starts=1))
    assert "x0 moved by a factor of over 1000" in repr(fit)


@pytest.fixture(scope="module")
def two_maxima(formula):
    """A minimum at 0, a maximum near -1 and a higher one near 1; nothing where x1 exceeds x2."""

    def height(x):
        value = -5 * (x[0] ** 2 - 1) ** 2 + x[0] ** 3 / 2 - (x[1] - 1) ** 2
        return jnp.where(x[1] > x[2], -jnp.inf, value)

    return formula(height, [-1.0, 0.0, 9.0], bounds={"x0": (-2, 2)})


def test_many_starts_find_the_higher_maximum(two_maxima):
    free = ["x0", "x1"]
    assert pj.maximize(two_maxima, pj.LBFGS(starts=1), free=free).params["x0"] < 0
    assert pj.maximize(two_maxima, pj.LBFGS(starts=32), free=free).params["x0"] > 0
    fit = pj.maximize(two_maxima, start=pd.DataFrame({"x0": [-0.5, 0.5]}), free=free)
    assert fit.params["x0"] > 0 and fit.starts[0] < fit.starts[1]
    assert "1 of 2 starts ended lower" in repr(fit)


def test_annealing_finds_the_higher_maximum(two_maxima):
    for seed in range(3):
        fit = pj.maximize(two_maxima, pj.Annealing(), key=seed, free=["x0", "x1"])
        assert fit.params["x0"] == pytest.approx((1.5 + np.sqrt(1602.25)) / 40)


@pytest.mark.parametrize(
    ("method", "start", "message"),
    [
        (pj.LBFGS(starts=1), {"x0": 0.0}, "saddle point.* x0"),
        (pj.LBFGS(starts=1), {"x2": 0.5}, "still rises in .*x1.*no likelihood"),
        (pj.LBFGS(starts=1, iterations=1), {"x0": 0.3}, "Not converged"),
    ],
)
def test_what_is_no_maximum_is_not_called_one(two_maxima, method, start, message):
    with pytest.warns(pj.PfjaxWarning, match=message):
        fit = pj.maximize(two_maxima, method, start=start, free=["x0", "x1"])
    assert not fit.converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"free": ["rh"]}, "Did you mean 'rho'"),
        ({"free": []}, "no parameter is named"),
        ({"start": {"rho": 1.5}}, "rho = 1.5 is outside its bounds"),
        ({"start": {"loading": np.nan}}, "The start has no likelihood"),
        ({"start": [{"loading": 1}, {"loading": 2}]}, "differ in 'loading'"),
        ({"start": []}, "start= is empty"),
        ({"method": "bfgs"}, "must be LBFGS"),
        ({"method": pj.LBFGS}, "must be LBFGS"),
        ({"method": pj.Annealing(schedule=lambda count: 0.0)}, "must all be positive"),
        ({"posterior": True}, "needs priors"),
        ({"memory": "lots"}, "number of bytes"),
        ({"key": 0.5}, "one JAX key"),
        ({"progress": True}, "takes a function"),
    ],
)
def test_bad_arguments_are_explained(ar, arguments, message):
    with pytest.raises(pj.PfjaxError, match=message):
        pj.maximize(ar, **arguments)


def test_a_sharp_turn_beside_a_bound_does_not_pass_for_precision():
    """Over [-1, 1] this log-likelihood moves by 1, but its curvature at the maximum is 5,000."""

    def matrices(p):
        mean = 0.01 * (p["rho"] + 0.01 * jnp.sqrt(1 - p["rho"] ** 2))
        return {"transition": 0.0, "design": 1.0, "state_cov": 1.0, "obs_intercept": mean}

    model = pj.LinearModel(matrices, {"rho": 0.5}, observables=["y"], bounds={"rho": (-1, 1)})
    fit = pj.maximize(
        pj.Likelihood(model, pd.DataFrame({"y": [0.0, 2.0] * 25})), pj.LBFGS(starts=1)
    )
    assert fit.params["rho"] == pytest.approx(1 / np.hypot(1, 0.01), abs=1e-4)
    assert fit.at_bound == {"rho": 1.0} and np.isnan(fit.stderr["rho"])


@pytest.mark.slow
def test_a_single_search_gets_past_the_edge_of_determinacy():
    lik = pj.Likelihood(pj.models.sticky_wages(), pj.models.data("sticky_wages"))
    best, random, reached = (
        pj.maximize(lik, posterior=True, stderr=False),
        np.random.default_rng(0),
        0,
    )
    for _ in range(10):
        start = {
            name: random.uniform(0.05, 0.97)
            if name.startswith(("rho", "theta"))
            else lik.model.params[name] * np.exp(random.normal())
            for name in lik.model.priors
        } | {"gamma_pi": random.uniform(1.0, 1.3)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pj.PfjaxWarning)
            fit = pj.maximize(lik, pj.LBFGS(starts=1), start=start, posterior=True, stderr=False)
        reached += fit.log_posterior > best.log_posterior - 1e-3
        assert not fit.at_bound and (fit.converged or "no unique stable solution" in fit.notes[0])
    assert reached >= 9
