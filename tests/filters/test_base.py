"""A user's own filter, and what callers may ask of any filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pfjax as pj
from pfjax.filters import base, particle_filters

DATA = pd.DataFrame({"y": 1 + np.random.default_rng(0).normal(size=8)})
MODEL = pj.LinearModel(
    lambda p: {
        "transition": 0.0,
        "design": 1.0,
        "state_cov": 0.36,
        "obs_cov": 0.64,
        "obs_intercept": p["mean"],
    },
    {"mean": 0.5},
    observables=["y"],
    bounds={"mean": (-5, 5)},
)


class MonteCarlo(pj.Filter):
    """Integrates each date's shock out by simulation, which suits a model with no memory."""

    draws: int = eqx.field(static=True)
    unbiased, smooth = True, True

    def log_likelihood(self, space, y, randomness, presample=0):
        shocks = space.shocks.root @ jax.random.normal(randomness, (len(y), 1, self.draws))
        rows = space.as_linear().measurement
        fitted = rows.constant + (rows.shocks @ shocks)[:, 0]
        logs = jax.scipy.stats.norm.logpdf(y, fitted, jnp.sqrt(space.error_cov))
        return jnp.sum(jax.nn.logsumexp(logs, axis=1)[presample:] - jnp.log(self.draws))


@pytest.fixture(scope="module")
def lik():
    return pj.Likelihood(MODEL, DATA, filter=MonteCarlo(400))


def test_a_filter_with_only_a_likelihood_agrees_with_kalman(lik):
    error = pj.monte_carlo_error(lik, key=0, runs=20)
    assert 0.01 < error.sd < 0.2
    assert float(lik(key=0)) == pytest.approx(float(pj.Likelihood(MODEL, DATA)()), abs=4 * error.sd)
    assert error.particles_for(error.sd / 2) == 1600


def test_it_can_be_maximised(lik):
    fit = pj.maximize(lik, key=0)
    assert fit.params["mean"] == pytest.approx(DATA.y.mean(), abs=0.05)
    assert fit.stderr["mean"] == pytest.approx(8**-0.5, rel=0.1)


@pytest.mark.filterwarnings("ignore:.*not converged")
def test_it_can_be_sampled(lik):
    from numpyro.distributions import Uniform

    priors, method = {"mean": Uniform(-5, 5)}, pj.RandomWalk(leaps=False)
    posterior = pj.sample(lik, method, priors=priors, key=0, draws=500, warmup=200, chains=2)
    draws = posterior.points(1000)["mean"]
    assert np.mean(draws) == pytest.approx(DATA.y.mean(), abs=0.1)
    assert np.std(draws) == pytest.approx(8**-0.5, rel=0.2)


@pytest.mark.parametrize(
    ("verb", "method"),
    [(pj.filter, "run"), (pj.smooth, "smoothed"), (pj.forecast, "smoothed")],
)
def test_a_verb_names_the_method_that_the_filter_lacks(lik, verb, method):
    with pytest.raises(pj.PfjaxError, match=f"MonteCarlo cannot .* no `{method}` method"):
        verb(lik, key=0)


def test_so_does_a_request_for_paths(lik):
    with pytest.raises(pj.PfjaxError, match="MonteCarlo cannot .* no `paths` method"):
        lik.filter.paths(*lik.problem(None), jax.random.key(0), 5)


def test_a_particle_filter_needs_only_a_kernel(lik):
    class Own(particle_filters.Resampled, particle_filters.ShockFilter):
        unbiased, smooth = True, False

        def kernel(self, space, y, search):
            return self.blind(particle_filters.Blind, space, y, search)

    def program(filter):
        function = jax.jit(lambda *arguments: filter.log_likelihood(*arguments))
        return function.lower(*lik.problem(None), jax.random.key(0)).as_text()

    assert program(Own(10)) == program(pj.Bootstrap(10))
    assert base.Moments is base.MeanAndSd


def test_a_copy_with_another_size_or_with_sorting_keeps_the_other_settings():
    guided = pj.Guided(10, threshold=0.3, look_ahead=False)
    assert guided.with_size(40) == pj.Guided(40, threshold=0.3, look_ahead=False)
    assert guided.with_sorting() == pj.Guided(10, threshold=0.3, look_ahead=False, sort=True)
    nais = pj.NAIS(10, antithetic=False)
    assert nais.with_size(40) == pj.NAIS(40, antithetic=False)
    assert nais.with_sorting() is nais
    with pytest.raises(pj.PfjaxError, match="particles must be a whole number"):
        guided.with_size(0)
    with pytest.raises(pj.PfjaxError, match="Kalman has no number of particles"):
        pj.Kalman().with_size(40)


@pytest.mark.parametrize(
    ("flag", "name"), [("exact", "Kalman"), ("tunable", "Guided"), ("has_log_weights", "NAIS")]
)
def test_each_flag_belongs_to_one_filter(flag, name):
    assert [one for one in pj.__all__ if getattr(getattr(pj, one), flag, False) is True] == [name]
