import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pfjax as pj
from pfjax.dsge.checking import check_model

# models/run_dynare.py computes these again.
ANSWERS = json.loads((Path(__file__).parent / "models" / "dynare.json").read_text())


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("timing", 2),
        pytest.param("timing", 3, marks=pytest.mark.slow),
        pytest.param("trending", 2, marks=pytest.mark.slow),
    ],
)
def test_pruned_paths(models, name, order):
    model = pj.load_mod(models / f"{name}.mod", solver=pj.Perturbation(order=order))
    shocks = pd.DataFrame(ANSWERS["shocks"], columns=["e", "u"])[list(model.shocks)]
    path = pj.simulate(model, shocks=shocks)[list(model.variables)]
    np.testing.assert_allclose(path, ANSWERS["paths"][name][str(order)], rtol=1e-7, atol=1e-9)


# Each case is compiled anew, so a quick run takes the ones that cover the most.
QUICK = ("wide start", "log trends", "heteroskedastic", "correlated")


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[] if c in QUICK else pytest.mark.slow) for c in ANSWERS["likelihoods"]],
)
def test_estimation_options(models, load, case):
    block, options, expected = ANSWERS["likelihoods"][case]
    command = f"estimation(datafile=obs{', ' * bool(options)}{options});"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pj.PfjaxWarning)
        model = load((models / "observed.mod").read_text() + block + command)
    ours = [one for one in caught if one.category is pj.PfjaxWarning]
    assert len(ours) == (case == "no heteroskedastic_filter")
    sample = model.description.sample
    data = pd.DataFrame(ANSWERS["data"]).iloc[sample.first_obs - 1 :].iloc[: sample.nobs]
    # Dynare stops updating the gain once it changes by less than 1e-6.
    assert pj.Likelihood(model, data)() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("written", ANSWERS["priors"])
def test_log_priors(load_ar, written):
    point, expected = ANSWERS["priors"][written]
    prior = load_ar(f"estimated_params; mu, {written}; end;").priors["mu"]
    assert prior.log_prob(point) == pytest.approx(expected, abs=1e-9)


def test_a_trend_gives_the_model_detrended_by_hand(models, load):
    by_hand = load("""var g c k share; varexo e; model;
    log(g) = 0.5*log(1.01) + 0.5*log(g(-1)) + e;
    c + k = (k(-1)/g)^0.3 + 0.9*k(-1)/g;
    c(+1)*g(+1)/c = 0.97*(0.3*k^-0.7*g(+1)^0.7 + 0.9);
    share = c(+2)*g(+1)*g(+2)*g*g(-1)/k(-2);
    end; initval; g = 1; k = 3; c = 1; end;""")
    found, expected = check_model(pj.load_mod(models / "trending.mod")), check_model(by_hand)
    assert found.problem is None and expected.problem is None
    np.testing.assert_allclose(found.steady_state, expected.steady_state, equal_nan=False)
    stable = [one.eigenvalues[abs(one.eigenvalues) < 1] for one in (found, expected)]
    assert (abs(stable[0]) > 0.1).sum() == 2  # The roots of growth and of capital.
    np.testing.assert_allclose(abs(stable[0]), abs(stable[1]), atol=1e-6)
