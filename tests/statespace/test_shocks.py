"""Which shock laws count as Gaussian."""

import jax
import jax.numpy as jnp
import pandas as pd
import pytest

import pfjax as pj
from pfjax.statespace.shocks import ShockFeature, ShockLaw, Tails, Volatility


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


@pytest.mark.parametrize(
    "part",
    [
        {"tails": Tails((0,), jnp.array([5.0]))},
        {"volatility": Volatility((0,), jnp.array([0.9]), jnp.array([0.3]), jnp.zeros(1))},
    ],
    ids=["tails", "volatility"],
)
def test_a_law_built_by_hand_with_tails_or_a_volatility_is_not_gaussian(part):
    plain, law = ShockLaw(jnp.eye(1)), ShockLaw(jnp.eye(1), **part)
    assert plain.gaussian and not law.gaussian
    arguments = jax.random.key(0), jnp.zeros((len(law.volatility.positions), 4)), jnp.array(0)
    multiples = law.draw(*arguments)[0] / plain.draw(*arguments)[0]
    assert jnp.all(multiples > 0) and jnp.all(multiples != 1)
