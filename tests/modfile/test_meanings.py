"""What small projects mean, against Dynare 5.3. meanings/README.md describes the answers."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import pfjax as pj

CASES = sorted(path.parent for path in Path(__file__).parent.glob("meanings/*/expected.json"))


@pytest.mark.parametrize("folder", CASES, ids=lambda folder: folder.name)
def test_the_log_posterior_is_dynares(folder):
    expected = json.loads((folder / "expected.json").read_text())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pj.PfjaxWarning)
        model = pj.load_mod(folder / "m.mod")
    warned = [text for one in caught if "was read as giving" not in (text := str(one.message))]
    assert len(warned) == ("warns" in expected), warned
    assert all(re.search(expected["warns"], text) for text in warned)
    assert {name: model.start[name] for name in model.priors} == pytest.approx(expected["params"])
    lik = pj.Likelihood(model, pj.model_data(model))
    for point in expected, expected["moved"]:
        value = lik(point["params"]) + model.log_prior(point["params"])
        wanted = -np.inf if point.get("rejected") else point["loglik"] + point["log_prior"]
        assert value == pytest.approx(wanted, abs=2e-6)
