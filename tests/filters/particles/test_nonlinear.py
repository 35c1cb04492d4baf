"""Small nonlinear and non-Gaussian models, whose likelihoods are known by quadrature."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfjax as pj

KEY = jax.random.key(0)
GRID, STEP = np.linspace(-12, 12, 4801, retstep=True)
Y = pd.DataFrame({"y": [0.8, -0.4, 2.0, -0.9]}, pd.period_range("1990Q1", periods=4, freq="Q"))

# y = e + b e^2 + c v, with no memory, and exact unless stderr_y is raised.
BENT = pj.NonlinearModel(
    lambda lag, u, p, t: {"x": u.e + p.b * u.e**2 + p.c * u.v},
    lambda x, p, t: {"y": x.x},
    {"b": 0.08, "c": 0.5},
    states=["x"],
    observables=["y"],
    stderr={"e": 1.0, "v": 1.0},
    measurement_errors={"y": 0.0},
)
FILTERS = [pj.Bootstrap(4000), pj.Guided(4000)]


@functools.cache
def bent(filter):
    return pj.Likelihood(BENT, Y, filter=filter)


def densities(b, sd, kept=True):
    return (
        np.array(
            [stats.norm.pdf(GRID) * kept @ stats.norm.pdf(y, GRID + b * GRID**2, sd) for y in Y.y]
        )
        * STEP
    )


@pytest.mark.parametrize("filter", FILTERS, ids=repr)
class TestExactSeries:
    def test_one_root(self, filter, over_keys, assert_unbiased):
        assert_unbiased(over_keys(bent(filter)), np.log(densities(0.08, 0.5)).sum(), most=0.002)

    def test_the_branch_through_the_linear_solution_is_kept(
        self, filter, over_keys, assert_unbiased
    ):
        # The shocks move along (1, c), on which the series folds at this value of e.
        fold = -(1 + 0.5**2) / (2 * 0.5)
        kept = np.clip((GRID - fold) / STEP + 0.5, 0, 1)
        values = over_keys(bent(filter), {"b": 0.5})
        assert_unbiased(values, np.log(densities(0.5, 0.5, kept)).sum(), most=0.02)

    def test_a_single_shock_has_the_closed_form(self, filter):
        root = np.sqrt(1 + 4 * 0.2 * Y.y)
        truth = np.sum(stats.norm.logpdf((root - 1) / 0.4) - np.log(root))
        assert float(bent(filter)({"b": 0.2, "c": 0.0}, KEY)) == pytest.approx(truth, abs=1e-8)

    def test_an_error_brings_both_branches_back(self, filter, over_keys, assert_unbiased):
        values = over_keys(bent(filter), {"b": 0.5, "stderr_y": 0.3})
        assert_unbiased(values, np.log(densities(0.5, np.hypot(0.5, 0.3))).sum(), most=0.02)

    def test_no_root_for_any_particle(self, filter):
        assert bent(filter)({"b": 0.5, "c": 0.0}, KEY) == -np.inf


def test_missing_and_second_roots_are_reported():
    lik = bent(FILTERS[0])
    with pytest.warns(pj.PfjaxWarning) as caught:
        result = pj.filter(lik, {"b": 0.5}, key=KEY)
    assert [
        text in str(w.message) for w, text in zip(caught, ["no shocks", "second root"], strict=True)
    ] == [True] * 2
    # Each particle keeps w = (v - c e) / sqrt(1 + c^2), and the quadratic in e must have a root.
    least = -((1 + 0.5**2) ** 2) / (4 * 0.5)
    expected = stats.norm.sf((Y.y - least) / (0.5 * np.hypot(1, 0.5)))
    np.testing.assert_allclose(result.no_root, expected, atol=4 * 0.5 / np.sqrt(4000))
    others = densities(0.5, 0.5, GRID < -1.25) / densities(0.5, 0.5, GRID >= -1.25)
    np.testing.assert_allclose(result.second_root, others, rtol=0.2, atol=1e-3)
    with pytest.warns(pj.PfjaxWarning):
        dead = pj.filter(lik, {"b": 0.5, "c": 0.0}, key=KEY)
    assert "weight zero at 1990Q4: no shocks give y" in dead.problems[0]
    assert np.isfinite(dead.terms).tolist() == [True, True, True, False]


def test_the_importance_sampler_is_smooth_with_true_derivatives():
    lik = pj.Likelihood(BENT, Y, filter=pj.ImportanceSampler(50))
    both = jax.jit(jax.value_and_grad(lambda b: lik({"b": b}, KEY)))
    (up, _), (down, _), (value, gradient) = (both(0.08 + step) for step in (1e-5, -1e-5, 0.0))
    assert float(gradient) == pytest.approx(float(up - down) / 2e-5, rel=1e-5)
    assert float(value) == pytest.approx(np.log(densities(0.08, 0.5)).sum(), abs=0.05)


@pytest.mark.slow
def test_the_importance_sampler_has_an_exact_hessian():
    lik = pj.Likelihood(BENT, Y, filter=pj.ImportanceSampler(50))
    gradient = jax.jit(jax.grad(lambda b: lik({"b": b}, KEY)))
    differenced = float(gradient(0.08 + 1e-5) - gradient(0.08 - 1e-5)) / 2e-5
    assert float(jax.jacfwd(gradient)(0.08)) == pytest.approx(differenced, rel=1e-5)


def noise_model(shocks):
    matrices = {"transition": [[0.0]], "design": [[1.0]], "state_cov": [[1.0]]}
    return pj.LinearModel(
        lambda p: matrices | {"obs_cov": [[p["error"] ** 2]]},
        {"error": 0.0},
        observables=["y"],
        disturbances=["e"],
        shocks=shocks,
    )


def grid_filter(values, density, rho=0.9, sd=0.3):
    """The log-likelihood and the smoothed mean of a log-volatility, on a grid."""
    h = np.linspace(-4, 4, 401)
    moves = stats.norm.pdf(h, rho * h[:, None], sd) * (h[1] - h[0])
    fits = [np.ones_like(h) if np.isnan(y) else density(y, np.exp(h)) for y in values]
    forward = [stats.norm.pdf(h, 0, sd / np.sqrt(1 - rho**2)) * (h[1] - h[0])]
    backward = [np.ones_like(h)]
    for fit, later_fit in zip(fits, fits[::-1], strict=True):
        forward.append(forward[-1] @ moves * fit)
        backward.insert(0, moves @ (later_fit * backward[0]))
    joint = (np.array(forward) * backward)[1:]
    return np.log(forward[-1].sum()), joint @ h / joint.sum(axis=1)


OUTLIER = pd.DataFrame({"y": [0.3, -1.0, 0.2, np.nan, 0.6, -14.0, 5.0, 0.1, -0.8, 0.4]})
VOLATILITY = {"vol_rho_e": 0.9, "vol_sd_e": 0.3}


@pytest.mark.slow
def test_an_outlier_does_not_collapse_a_guided_volatility(over_keys, assert_unbiased):
    lik = pj.Likelihood(noise_model(pj.StochasticVolatility("e")), OUTLIER, filter=pj.Guided(200))
    for error in (0.0, 1.0):
        values = over_keys(lik, VOLATILITY | {"error": error}, 300)
        truth, h = grid_filter(
            OUTLIER.y, lambda y, s, e=error: stats.norm.pdf(y, 0, np.hypot(s, e))
        )
        assert values.std() < 0.1
        assert_unbiased(values, truth)
    smoothed = pj.smooth(lik, VOLATILITY | {"error": 1.0}, key=KEY)
    gaps = (smoothed.volatility["vol_e"] - h).abs()
    assert (gaps < 4 * smoothed.volatility_sd["vol_e"] / np.sqrt(500)).all()


@pytest.mark.parametrize("filter", [pj.Guided(300), pj.Bootstrap(20_000)], ids=repr)
def test_student_t_with_and_without_volatility(filter, over_keys, assert_unbiased):
    model = noise_model([pj.StochasticVolatility("e"), pj.StudentT("e")])
    lik, unit = pj.Likelihood(model, OUTLIER, filter=filter), np.sqrt(2 / 4)
    constant = over_keys(lik, {"df_e": 4, "vol_sd_e": 0.0})
    assert_unbiased(constant, np.nansum(stats.t.logpdf(OUTLIER.y, 4, scale=unit)))
    truth, _ = grid_filter(OUTLIER.y, lambda y, s: stats.t.pdf(y, 4, scale=unit * s))
    assert_unbiased(over_keys(lik, VOLATILITY | {"df_e": 4}), truth)
    assert lik({"df_e": 2.0}, KEY) == -np.inf


def test_a_log_density_in_place_of_errors(over_keys, assert_unbiased):
    model = pj.NonlinearModel(
        lambda lag, u, p, t: {"h": p.rho * lag.h + u.eta},
        lambda x, p, t: {"y": 0.0},
        {"rho": 0.9},
        states=["h"],
        observables=["y"],
        stderr={"eta": 0.3},
        initial=lambda p: {"h": (0.0, p.stderr_eta / jnp.sqrt(1 - p.rho**2))},
        log_density=lambda y, x, p, t: jax.scipy.stats.norm.logpdf(y.y, 0, jnp.exp(x.h)),
    )
    lik = pj.Likelihood(model, OUTLIER)
    truth, _ = grid_filter(OUTLIER.y, lambda y, s: stats.norm.pdf(y, 0, s))
    assert isinstance(lik.filter, pj.Bootstrap)
    assert_unbiased(over_keys(lik), truth)
    with pytest.raises(pj.ModelError, match="gives a log-density"):
        pj.Likelihood(model, OUTLIER, filter=pj.Guided(10))


def test_exploding_particles_get_weight_zero():
    model = pj.NonlinearModel(
        lambda lag, u, p, t: {"x": lag.x**3 * 1e6 * (lag.x > p.limit) + u.e, "w": u.v},
        lambda x, p, t: {"y": x.w},
        {"limit": 3.0},
        states=["x", "w"],
        observables=["y"],
        stderr={"e": 1.0, "v": 1.0},
        measurement_errors={"y": 1.0},
        initial=lambda p: {"x": 2.0},
    )
    data = pd.DataFrame({"y": np.resize([0.5, -1.0], 12)})
    lik = pj.Likelihood(model, data, filter=pj.Bootstrap(5000))
    calm = stats.norm.logpdf(data.y, 0, np.sqrt(2)).sum()
    # About nine dates each lose the particles above the limit.
    assert float(lik({"limit": 2.0}, KEY)) == pytest.approx(
        calm + 9 * stats.norm.logcdf(2), abs=0.1
    )
    with pytest.raises(pj.ModelError, match="weight zero at row 3: the particles exploded"):
        lik.require_finite({"limit": 1.0}, KEY)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": lambda lag, u, p, t: {"x": u.ee}}, "Unknown shock 'ee'. Did you mean 'e'"),
        ({"transition": lambda lag, u, p, t: {}}, "transition must return one number for x"),
        ({"transition": lambda lag, u: {}}, r"transition\(lag, u, p, t\)"),
        ({"observe": lambda x, p, t: {"y": 1.0 if x.x > 0 else 0.0}}, "jnp.where"),
        ({"observe": lambda x, p, t: x.x}, "must return a dict"),
        ({"initial": lambda p: {"z": 0}}, "initial has the unknown name 'z'"),
        ({"params": {"stderr_e": 1.0}}, "occurs twice"),
        ({"priors": {"rho": None}}, "not a parameter"),
    ],
)
def test_mistakes_in_a_users_model(changes, message):
    arguments = {
        "transition": lambda lag, u, p, t: {"x": u.e},
        "observe": lambda x, p, t: {"y": x.x},
        "params": {},
    }
    with pytest.raises(pj.ModelError, match=message):
        pj.NonlinearModel(**arguments | changes, states=["x"], observables=["y"], stderr={"e": 1})
