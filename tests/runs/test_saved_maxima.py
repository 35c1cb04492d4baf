"""A maximum knows its likelihood and priors, and keeps them through a file or a copy."""

import copy
import dataclasses
import pickle
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import pfjax as pj
from pfjax.inference.optimize.maximum import Maximum
from tests.stored.test_format_1 import DATA, autoregression, exact

STORED = Path(__file__).parents[1] / "stored" / "1" / "maximum.nc"
PRIORS = {"rho": dist.Beta(2.0, 3.0)}


@pytest.fixture(scope="module")
def lik():
    return pj.Likelihood(autoregression(), DATA)


@pytest.fixture(scope="module")
def mode(lik):
    return pj.maximize(lik, key=3, priors=PRIORS, posterior=True)


def test_a_mode_comes_back_whole(lik, mode, tmp_path):
    assert mode.likelihood() is lik
    assert mode.priors == PRIORS
    loaded = pj.load_run(mode.save(tmp_path / "mode.nc", tables={"twice": 2 * DATA}))
    assert isinstance(loaded, Maximum)
    assert (repr(loaded), loaded.params, loaded.starts) == (repr(mode), mode.params, mode.starts)
    assert loaded.record == mode.record
    assert loaded.record["key"] == [0, 3]
    pd.testing.assert_frame_equal(loaded.covariance, mode.covariance)
    pd.testing.assert_frame_equal(loaded.data, DATA)
    pd.testing.assert_frame_equal(loaded.tables["twice"], 2 * DATA)
    prior = loaded.priors["rho"].log_prob(loaded.params["rho"])
    assert exact(loaded.params["rho"]) + prior == pytest.approx(loaded.log_posterior)


def test_a_likelihood_is_checked_against_a_saved_maximum(lik, mode, tmp_path):
    path = mode.save(tmp_path / "mode.nc")
    with pytest.raises(pj.PfjaxError, match="written in Python"):
        pj.load_run(path).likelihood()
    # The name of the state changes the digest, and leaves the likelihood as it is.
    for same in (lik, pj.Likelihood(autoregression(states=["level"]), DATA)):
        assert pj.load_run(path, lik=same).likelihood() is same
    with pytest.raises(pj.DataError, match="other data"):
        pj.load_run(path, lik=lik.with_data(DATA + 0.1))
    with pytest.raises(pj.ModelError, match="another model"):
        pj.load_run(path, lik=pj.Likelihood(autoregression(0.2501), DATA))


def test_a_mode_saved_without_its_priors_has_the_models_own(tmp_path):
    stored = pj.load_run(STORED)
    assert "priors" not in stored.record
    assert stored.priors == {}
    mode = dataclasses.replace(stored, log_posterior=stored.log_likelihood - np.log(0.99))
    loaded = pj.load_run(mode.save(tmp_path / "mode.nc"))
    assert loaded.priors["rho"].log_prob(0.5) == pytest.approx(-np.log(0.99))
    assert loaded.likelihood()(loaded.params) == pytest.approx(stored.log_likelihood)


def test_each_of_many_maxima_has_its_own_data_and_key(lik):
    fits = pj.maximize_many(lik, [DATA, DATA.iloc[:15]], key=[1, 2], priors=PRIORS, posterior=True)
    assert [(len(fit.data), fit.record["key"]) for fit in fits] == [(24, [0, 1]), (15, [0, 2])]
    assert fits[1].likelihood().core.y.shape == (15, 1)
    assert fits[1].likelihood()(fits[1].params) == pytest.approx(fits[1].log_likelihood)


def test_copies_keep_the_likelihood_and_a_pickle_keeps_the_rest(lik, mode):
    for other in (copy.copy(mode), copy.deepcopy(mode), dataclasses.replace(mode, tables={})):
        assert (other.likelihood(), other.priors, repr(other)) == (lik, PRIORS, repr(mode))
    assert copy.deepcopy(mode).params is not mode.params
    assert dataclasses.asdict(mode)["params"] == mode.params
    # The model holds a lambda, which pickle cannot write.
    other = pickle.loads(pickle.dumps(mode))
    assert (repr(other), other.record) == (repr(mode), mode.record)
    assert other.priors["rho"].log_prob(0.3) == PRIORS["rho"].log_prob(0.3)
    with pytest.raises(pj.PfjaxError, match="no likelihood"):
        other.likelihood()


def test_a_maximum_made_by_hand_prints_but_is_not_saved(mode, tmp_path):
    names = [field.name for field in dataclasses.fields(mode)]
    bare = Maximum(**{name: getattr(mode, name) for name in names[: names.index("data")]})
    assert (repr(bare), bare.priors) == (repr(mode), {})
    with pytest.raises(pj.PfjaxError, match="can be saved"):
        bare.save(tmp_path / "bare.nc")
