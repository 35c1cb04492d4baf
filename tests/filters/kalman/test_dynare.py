"""DSGE models' likelihoods and smoothed shocks, against independent answers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pfjax as pj

MODEL = Path(__file__).with_name("trend.mod")
DATES = np.arange(20)
DATA = pd.DataFrame({"y": np.sin(DATES) + 0.2 * DATES, "pi": np.cos(0.7 * DATES) + 0.5})
DATA.loc[4, "pi"] = DATA.loc[19, "y"] = np.nan
SCALES = "heteroskedastic_shocks; var e_x; periods 7:8; scales 3; end;"


def case(*values, slow=True):
    return pytest.param(*values, marks=[pytest.mark.slow] * slow, id=values[1] or "plain")


# From Dynare 5.3: the log-likelihood, and the smoothed e_x and a at the first three dates. For
# prefilter it had the model without its constant, which it refuses with that option.
@pytest.mark.parametrize(
    ("rho_a", "options", "value", "shocks", "trend"),
    [
        case(
            0.9,
            "",
            -41.7539771564,
            [0.24135723, 0.13889313, -0.34140597],
            [-0.34836072, 0.18671008, 0.58136344],
        ),
        case(
            0.9,
            "presample=3",
            -34.2217441296,
            [0.24135723, 0.13889313, -0.34140597],
            [-0.34836072, 0.18671008, 0.58136344],
        ),
        case(
            0.9,
            "prefilter=1",
            -41.5571295108,
            [0.21903424, 0.08612348, -0.39362019],
            [-1.15922298, -0.62461375, -0.22985695],
        ),
        case(
            0.9,
            "lik_init=2, presample=2",
            -35.956424302,
            [0.07155015, 0.03659675, -0.22640831],
            [0.29789303, 0.36514592, 0.63839389],
        ),
        case(
            1,
            "diffuse_filter",
            -40.9771294237,
            [0.15734236, 0.1455809, -0.3520088],
            [-0.3524484, 0.18067419, 0.58211499],
            slow=False,
        ),
        case(
            1,
            "diffuse_filter, presample=3",
            -33.9992430367,
            [0.15734236, 0.1455809, -0.3520088],
            [-0.3524484, 0.18067419, 0.58211499],
        ),
        case(
            0.9,
            "heteroskedastic_filter",
            -43.1231614206,
            [0.2410729, 0.13850368, -0.34270342],
            [-0.34821136, 0.18703497, 0.58232761],
        ),
    ],
)
def test_estimation_options_mean_what_they_do_in_dynare(
    rho_a, options, value, shocks, trend, tmp_path
):
    text = MODEL.read_text() + SCALES * ("heteroskedastic" in options)
    command = ", ".join(filter(None, ["order=1", options]))
    (tmp_path / "trend.mod").write_text(f"{text}\nestimation({command});\n")
    lik = pj.Likelihood(pj.load_mod(tmp_path / "trend.mod", defines={"rho_a": rho_a}), DATA)
    assert_allclose(lik(), value, rtol=0, atol=1e-6)
    smoothed = pj.smooth(lik)
    assert_allclose(smoothed.mean["a"][:3], trend, atol=1e-6)
    # The first shock depends on the law of the state before it, which only a stationary start has.
    first = int("diffuse" in options or "lik_init" in options)
    assert_allclose(smoothed.shocks["e_x"][first:3], shocks[first:], atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "growth, linear",
        pytest.param("growth, linear, from the steady state", marks=pytest.mark.slow),
        pytest.param("istc, linear", marks=pytest.mark.slow),
        "sticky wages",
        "sticky wages, gaps",
    ],
)
def test_the_papers_models_give_the_reference_values(name, reference):
    entry, model, data = reference(name)
    lik = pj.Likelihood(model, data)
    assert_allclose(lik(), entry["loglik"], rtol=0, atol=1e-5)
    shocks = pj.smooth(lik).shocks
    assert entry["smoothed_shocks_rows_10_to_12"].keys() == set(shocks)
    for shock, values in entry["smoothed_shocks_rows_10_to_12"].items():
        assert_allclose(shocks[shock].iloc[10:13], values, atol=1e-8)
