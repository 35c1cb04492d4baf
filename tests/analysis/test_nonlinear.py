"""A nonlinear model with a known past, whose answers have closed forms or need one integral."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pfjax as pj
from pfjax.filters.base import Filter
from pfjax.statespace.model import Description, Model
from pfjax.statespace.paths import Paths
from pfjax.statespace.shocks import ShockLaw, Volatility
from pfjax.statespace.space import InitialLaw, StateSpace

A, B, H = np.array([[1.0, -0.5, 0.8], [0.3, 0.6, -0.2], [0.0, 0.7, 0.4]])
DECAY = 0.5 ** np.arange(3)
X = np.convolve(A + B, DECAY)[:3]
STEADY_VOLATILITY = {"vol_sd": 0.0, "vol_rho": 0.0}


class Space(StateSpace):
    """x = x(-1)/2 + feedback x(-1)^2 + a + b, q = a exp(b) and y = x + 0.3 x^2."""

    feedback: jax.Array
    initial: InitialLaw
    shocks: ShockLaw
    error_cov: jax.Array
    status: jax.Array

    def transition(self, state, shocks, now):
        return state / 2 + self.feedback * state**2 + shocks.sum(axis=0)

    def observe(self, state, shocks, now):
        x = self.transition(state, shocks, now)
        return x + 0.3 * x**2

    def variables(self, state, shocks, now):
        return jnp.stack([self.transition(state, shocks, now)[0], shocks[0] * jnp.exp(shocks[1])])


class Toy(Model):
    description: Description = eqx.field(static=True)

    def state_space(self, params):
        volatility = Volatility((0,), params["vol_rho"][None], params["vol_sd"][None], jnp.zeros(1))
        law = ShockLaw(jnp.diag(jnp.array([1.0, 0.5])), volatility)
        start = InitialLaw(jnp.zeros(1), jnp.zeros((1, 0)))
        return Space(params["feedback"], start, law, jnp.zeros((1, 1)), jnp.array(0))


class KnownPast(Filter):
    unbiased: ClassVar[bool] = True
    smooth: ClassVar[bool] = True
    random: ClassVar[bool] = False
    run = smoothed = None

    def log_likelihood(self, space, y, randomness, presample=0):
        return jnp.zeros(())

    def paths(self, space, y, key, draws):
        past = Paths(jnp.zeros(1), jnp.c_[A, B], jnp.c_[H])
        return jax.tree.map(lambda array: jnp.repeat(array[..., None], draws, axis=-1), past)


@pytest.fixture(scope="module")
def lik():
    params = {"feedback": 0.0, "vol_rho": 0.5, "vol_sd": 0.4}
    model = Toy(Description("toy", ("x", "q"), ("a", "b"), ("y",), params, volatilities=("a",)))
    return pj.Likelihood(model, pd.DataFrame({"y": X + 0.3 * X**2}), filter=KnownPast())


def test_generalised_responses_depend_on_sign_and_state(lik, key):
    for size, start, state in (2, None, 0), (-2, None, 0), (2, 1, X[1]):
        responses = pj.irf(lik, periods=3, shocks="b", size=size, start=start, key=key)
        x = size * 0.5 * DECAY
        assert_allclose(responses["b"]["y"], x + 0.3 * x * (x + state * DECAY))


def test_a_volatility_shock_raises_a_convex_series(lik, key):
    responses = pj.irf(lik, periods=3, shocks="vol_a", start="steady_state", key=key)
    assert_allclose(responses["vol_a"]["vol_a"], 0.4 * DECAY)
    extra = np.exp(2 * 0.16 * np.cumsum(DECAY**2)) * np.expm1(0.8 * DECAY)
    gap = responses["vol_a"]["y"] - 0.3 * np.convolve(extra, DECAY**2)[:3]
    assert (gap.abs() < 4 * responses.stderr["vol_a", "y"]).all()
    assert (responses["vol_a"]["y"] > 8 * responses.stderr["vol_a", "y"]).all()


def test_simulated_moments_and_their_interaction(lik, key):
    moments = pj.moments(lik.model, STEADY_VOLATILITY, horizons=1, key=key)
    parts = np.array([1, 0.25, 1.25]) / 0.75
    variances = parts + 0.18 * parts**2
    assert abs(moments.mean["y"] - 0.3 * parts[2]) < 4 * moments.stderr.loc["y", "mean"]
    assert abs(moments.sd["y"] - variances[2] ** 0.5) < 4 * moments.stderr.loc["y", "sd"]
    assert (moments.stderr.loc["y"] < 0.02).all()
    shares = variances[:2] / variances[2]
    assert_allclose(moments.variance_shares.loc["y"], [*shares, 1 - shares.sum()], atol=0.01)
    assert moments.kurtosis["q"] == pytest.approx(3 * np.e, rel=0.15)
    assert_allclose(moments.horizon_shares.loc[(1, "x")], [0.8, 0.2, 0], atol=0.05)


def test_explosions_are_reported(lik, key):
    with pytest.raises(pj.ModelError, match="paths explode.*pruning=True"):
        pj.moments(lik.model, {"feedback": 1.0}, key=key)


def test_decomposition_has_the_cross_term_as_its_interaction(lik, key):
    parts = pj.decompose(lik, key=key)["y"]
    a, b = (np.convolve(shocks, DECAY)[:3] for shocks in (A, B))
    assert list(parts) == ["a", "b", "interaction", "initial state", "steady state"]
    assert_allclose(parts["a"], a + 0.3 * a**2)
    assert_allclose(parts["interaction"], 0.6 * a * b)
    assert_allclose(parts.sum(axis=1), lik.data["y"])


def test_a_held_volatility_rescales_its_shock(lik, key):
    held = pj.counterfactual(lik, hold="vol_a", start=1, key=key)
    scaled = A * np.exp([0, 0, H[1] - H[2]])
    assert_allclose(held.mean["x"], np.convolve(scaled + B, DECAY)[:3])


def test_a_nonlinear_series_is_held_by_the_shock_named(lik, key):
    held = pj.counterfactual(lik, hold={"y": 1.3}, using="a", start=1, key=key)
    assert_allclose(held.mean["x"], [X[0], 1, 1])
    assert held.mean.loc[2, "q"] == pytest.approx((0.5 - B[2]) * np.exp(B[2]))
    with pytest.raises(pj.ModelError, match="do not exist"):
        pj.counterfactual(lik, hold={"y": -5}, using="a", start=1, key=key)


def test_instantaneous_sd(lik, key):
    variance = (np.exp(2 * H) + 0.25) / 0.75
    assert_allclose(pj.instantaneous_sd(lik, periods=0, key=key).mean["y"] ** 2, variance)
    full = pj.instantaneous_sd(lik, hold="vol_a", start=1, periods=2000, key=key)
    expected = np.sqrt(variance + 0.18 * variance**2)[[0, 1, 1]]
    assert (abs(full.mean["y"] - expected) < 4 * full.sd["y"] / np.sqrt(500)).all()
    assert (full.sd["y"] < 0.1 * expected).all()


def test_a_density_forecast_is_a_scale_mixture(lik, key):
    forecast = pj.forecast(lik, periods=2, draws=20_000, key=key)
    scales = np.sqrt(np.exp(2 * stats.norm.ppf((np.arange(999) + 0.5) / 999, H[2] / 2, 0.4)) + 0.25)
    for value in -3.0, 0.0, 2.0:
        chance = stats.norm.cdf(value, X[2] / 2, scales).mean()
        error = np.sqrt(chance * (1 - chance) / 20_000)
        assert forecast.cdf(value).loc[3, "x"] == pytest.approx(chance, abs=4 * error)


def test_a_conditional_forecast_equals_quadrature(lik, key):
    forecast = pj.forecast(lik, periods=2, given={"q": [2.5]}, draws=20_000, key=key)
    assert_allclose(forecast.draws[:, 0, 1], 2.5)
    b, h = np.meshgrid(np.linspace(-3, 3, 301), np.linspace(-3, 3, 301))
    weights = stats.norm.pdf(b, 0, 0.5) * stats.norm.pdf(h, H[2] / 2, 0.4)
    weights *= stats.norm.pdf(2.5, 0, np.exp(b + h))
    assert forecast.ess > 2000
    error = 4 * 0.5 / np.sqrt(forecast.ess)
    assert forecast.shocks.loc[3, "b"] == pytest.approx(np.average(b, weights=weights), abs=error)
    assert forecast.mean.loc[3, "vol_a"] == pytest.approx(np.average(h, weights=weights), abs=error)


@pytest.mark.slow
def test_a_scenario_meets_each_cell_or_is_refused(lik, key):
    options = {"periods": 2, "using": "a", "key": key}
    forecast = pj.forecast(lik, given={"y": [1.3, 0.0]}, **options)
    assert_allclose(forecast.mean["x"], [1, 0], atol=1e-9)
    assert_allclose(forecast.shocks["b"], 0, atol=4 * 0.5 / np.sqrt(2000))
    with pytest.raises(pj.ModelError, match="cannot bring about"):
        pj.forecast(lik, given={"y": [1.3, -5.0]}, **options)
