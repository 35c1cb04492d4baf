import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro import distributions

import pfjax as pj
from pfjax.inference.mcmc.posterior import Posterior

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def key():
    return jax.random.key(0)


@pytest.fixture(scope="session")
def ar1():
    """x[t] = drift + rho x[t-1] + e[t], seen as y with an error."""
    return pj.LinearModel(
        lambda p: {
            "transition": [[p["rho"]]],
            "state_intercept": [p["drift"]],
            "state_cov": [[p["sd"] ** 2]],
            "design": [[1.0]],
            "obs_cov": [[p["noise"] ** 2]],
        },
        {"rho": 0.8, "drift": 0.2, "sd": 0.5, "noise": 0.3},
        observables=["y"],
        states=["x"],
        disturbances=["e"],
        priors={"rho": distributions.Uniform(0.0, 1.25)},
    )


@pytest.fixture(scope="session")
def ar1_lik(ar1):
    values = 1 + np.sin(np.arange(60) / 3) + 0.4 * np.random.default_rng(0).normal(size=60)
    dates = pd.period_range("2000Q1", periods=60, freq="Q")
    return pj.Likelihood(ar1, pd.DataFrame({"y": values}, dates))


@pytest.fixture(scope="session")
def trend_lik():
    """A random walk plus an autoregression, seen with no error and with two gaps."""
    model = pj.LinearModel(
        lambda p: {
            "transition": jnp.diag(jnp.array([1.0, p["rho"]])),
            "state_cov": jnp.diag(jnp.array([0.09, 0.25])),
            "design": [[1.0, 1.0]],
        },
        {"rho": 0.6},
        observables=["y"],
        states=["level", "cycle"],
        disturbances=["lasting", "passing"],
        init={"level": "diffuse"},
    )
    values = 50 + np.cumsum(np.random.default_rng(1).normal(size=30)) / 2
    values[[7, 29]] = np.nan
    return pj.Likelihood(model, pd.DataFrame({"y": values}))


@pytest.fixture(scope="session")
def posterior_of():
    """A posterior of one chain, with the draws given."""

    def make(**draws):
        columns = {name: (("chain", "draw"), [values]) for name, values in draws.items()}
        return Posterior(xr.Dataset(columns), xr.Dataset(), pd.DataFrame(), {"start": {}})

    return make


@pytest.fixture(scope="session")
def dynare():
    """Dynare 5.3's results for cycle.mod, in the order y, c, k, z, g."""
    return json.loads((HERE / "cycle.json").read_text())


@pytest.fixture(scope="session")
def cycle_lik(dynare):
    return pj.Likelihood(pj.load_mod(HERE / "cycle.mod"), pd.DataFrame(dynare["data"]))


@pytest.fixture(scope="session")
def quadratic_cycle():
    return pj.load_mod(HERE / "cycle.mod", solver=pj.Perturbation(order=2))
