from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pfjax as pj
from pfjax.filters.base import Filter


@pytest.fixture(scope="session")
def ar_fit(ar):
    return pj.maximize(ar)


class _Formula(Filter):
    """Any function of the parameters in the place of a likelihood, so that its maximum is known."""

    function: Callable = eqx.field(static=True)
    unbiased, smooth, random = True, True, False

    def log_likelihood(self, space, y, randomness, presample=0):
        return self.function(space.measurement.constant)


class _Jumpy(_Formula):
    """It adds a normal error that is drawn afresh at the least move, as resampling does."""

    sd: float = 1.0
    smooth, random = False, True

    def log_likelihood(self, space, y, randomness, presample=0):
        x = space.measurement.constant
        cell = jnp.sum(jax.lax.bitcast_convert_type(x, jnp.uint32), dtype=jnp.uint32)
        return self.function(x) + self.sd * jax.random.normal(jax.random.fold_in(randomness, cell))


@pytest.fixture(scope="session")
def formula():
    """A likelihood in x0, x1, ... that equals `function(x)`, with jumps of s.d. `noise`."""

    def make(function, start, *, bounds=None, noise=0.0):
        names = [f"x{index}" for index in range(len(start))]

        def matrices(p):
            return {
                "transition": [[0.0]],
                "state_cov": [[1.0]],
                "design": jnp.ones((len(names), 1)),
                "obs_intercept": jnp.stack([p[name] for name in names]),
            }

        ranges = dict.fromkeys(names, (-np.inf, np.inf)) | (bounds or {})
        params = dict(zip(names, start, strict=True))
        model = pj.LinearModel(matrices, params, observables=names, bounds=ranges, init="diffuse")
        chosen = _Jumpy(function, noise) if noise else _Formula(function)
        return pj.Likelihood(model, pd.DataFrame(0.0, [0], names), filter=chosen)

    return make
