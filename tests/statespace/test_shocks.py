"""Which shock laws count as Gaussian."""

import jax.numpy as jnp
import pandas as pd
import pytest

import pfjax as pj
from pfjax.statespace.shocks import ShockFeature, ShockLaw, Tails


class Unknown(ShockFeature):
    """A new kind of feature, which sets neither a volatility nor tails."""

    def params(self):
        return {}

    def priors(self):
        return {}

    def attach(self, law, shocks, params, *, stationary):
        return law


def test_a_new_kind_of_feature_is_not_taken_for_gaussian():
    matrices = {"transition": 0.5, "design": 1.0, "state_cov": 1.0}
    model = pj.LinearModel(lambda p: matrices, {}, observables=["y"], shocks=Unknown("shock1"))
    with pytest.raises(pj.ModelError, match="Kalman needs Gaussian shocks"):
        pj.Likelihood(model, pd.DataFrame({"y": [0.0, 1.0]}), filter=pj.Kalman())


def test_a_law_with_tails_cannot_call_itself_gaussian():
    with pytest.raises(pj.ModelError, match="gaussian=False"):
        ShockLaw(jnp.eye(1), tails=Tails((0,), jnp.array([5.0])))
