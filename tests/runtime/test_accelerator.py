"""What pfjax would choose on a GPU, run on the CPU."""

import sys

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions

import pfjax as pj
from pfjax.inference.mcmc.sample import default_sampler
from pfjax.runtime import devices
from tests.inference.mcmc import small


@pytest.fixture
def accelerator(monkeypatch):
    real = devices.on_accelerator
    for name, module in list(sys.modules.items()):
        if name.startswith("pfjax.") and vars(module).get("on_accelerator") is real:
            monkeypatch.setattr(module, "on_accelerator", lambda: True)


def test_estimate_takes_thousands_of_points_and_finds_the_exact_posterior(accelerator):
    posterior = pj.estimate(small.MODEL, small.DATA)
    assert posterior.method.startswith("SMC") and posterior.values.shape[:2] == (4, 1024)
    small.exact().check(posterior)


def test_chains_remain_where_smc_cannot_serve_or_is_not_needed(accelerator):
    lik = pj.Likelihood(small.MODEL, small.DATA)
    flat = {"rho": distributions.ImproperUniform(distributions.constraints.real, (), ())}

    def chosen(filter, priors=small.PRIORS, warmup=None):
        return type(default_sampler(lik.with_filter(filter), priors, warmup)[0])

    assert chosen(pj.Kalman()) is chosen(pj.Bootstrap(500)) is pj.SMC
    assert chosen(pj.Kalman(), flat) is chosen(pj.Kalman(), warmup=100) is pj.NUTS
    assert chosen(pj.Bootstrap(50_000)) is pj.RandomWalk


def long_row(_shared, row):
    return jnp.full(1000, row)


def test_a_batch_is_cut_into_even_parts_that_fit(monkeypatch):
    rows = np.zeros(100)
    assert devices.batch_width(long_row, (), rows) == 100
    # Half of this holds 40 rows of 8,000 bytes.
    monkeypatch.setattr(devices, "_ASSUMED_BYTES", 2 * 8100 * 40)
    assert devices.batch_width(long_row, (), rows) == 34
