"""The medium model on US data, against the answers in medium.json."""

import json
from pathlib import Path

import numpy as np
import pytest

import pfjax as pj

CASES = json.loads((Path(__file__).parents[2] / "cases" / "medium.json").read_text())
CASES = {case["name"]: case for case in CASES}
TEXT = Path(pj.models.__file__).with_name("medium.mod").read_text()
DATA = pj.models.data("medium_sv")
LINEAR_MODE = CASES["to 2019"]["params"]


@pytest.fixture(scope="module")
def medium(written):
    def load(name, order=2, shocks=None):
        case = CASES[name]
        errors = "".join(f"shocks; var {y}; stderr {sd}; end;" for y, sd in case["errors"].items())
        volatile = [name[7:] for name in case["params"] if name.startswith("vol_sd_")]
        shocks = pj.StochasticVolatility(volatile) if volatile else shocks
        model = written(TEXT + errors, solver=pj.Perturbation(order=order), shocks=shocks)
        data = DATA.iloc[slice(*case["rows"])].copy()
        for row, column in case["missing"]:
            data.loc[data.index[row], column] = np.nan
        return pj.Likelihood(model, data), case["params"]

    return load


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * ("gaps" not in n)) for n in CASES]
)
def test_the_default_filter_is_right_precise_and_smooth(medium, name):
    lik, point = medium(name)
    assert lik.filter.unbiased and lik.filter.smooth
    values = np.array([lik(point, key) for key in range(16)])
    pooled, sd = values.max() + np.log(np.exp(values - values.max()).mean()), values.std(ddof=1)
    assert sd < 0.3
    assert abs(pooled - CASES[name]["loglik"]) < 4 * np.hypot(sd / 4, CASES[name]["se"])
    # Rounding error in the start's covariance once moved the value by 1e-3.
    near = [lik(point | {"sigma": point["sigma"] + step}, 0) for step in (-1e-5, 1e-5)]
    assert abs(sum(near) - 2 * values[0]) < 1e-6


@pytest.mark.slow
def test_guided_says_that_it_is_low(medium):
    lik, point = medium("to 2019")
    assert not pj.monte_carlo_error(lik, point, key=0, runs=8).problems
    with pytest.warns(pj.PfjaxWarning, match="cannot make up for a poor start"):
        guided = lik.with_filter(pj.Guided(100))
    with pytest.warns(pj.PfjaxWarning):
        problems = pj.monte_carlo_error(guided, point, key=0, runs=4).problems
    assert "too low" in problems[-1] and "Inversion with 128 draws gives 5744." in problems[-1]


@pytest.mark.slow
def test_the_verbs_reproduce_the_data(medium):
    lik, point = medium("volatility")
    lik, series = lik.with_data(DATA.iloc[-24:]), list(DATA)
    smoothed, filtered = pj.smooth(lik, point, key=0), pj.filter(lik, point, key=0)
    for table in smoothed.mean, filtered.filtered, pj.decompose(lik, point, key=0).total:
        np.testing.assert_allclose(table[series], lik.data, atol=1e-7)
    assert filtered.log_likelihood == pytest.approx(float(lik(point, 0)), abs=0.01)
    assert smoothed.volatility.loc["2020Q2"].max() > 1
    # A forecast from the date before the last is that date's prediction in the filter.
    ahead = pj.forecast(lik.with_data(lik.data.iloc[:-1]), point, periods=1, key=0)
    gaps = (ahead.mean[series].iloc[0] - filtered.forecast.iloc[-1]) / filtered.forecast_sd.iloc[-1]
    assert gaps.abs().max() < 0.25


@pytest.mark.slow
def test_the_hard_variant_is_diagnosed_by_its_shock_and_date():
    path = Path(__file__).parents[3] / "benchmarks" / "models" / "medium.mod"
    lik = pj.Likelihood(pj.load_mod(path, solver=pj.Perturbation(order=2)), DATA)
    # The file's wage shock is large enough to reach the data, and a small one is not.
    assert np.isfinite(lik(None, 0))
    diagnosis = r"At \d{4}Q\d the series stop responding to e_.* e_w at 2020Q\d"
    with pytest.raises(pj.ModelError, match=diagnosis):
        lik.require_finite({"stderr_e_w": 0.001}, 0)


@pytest.mark.slow
def test_order_three_is_precise_on_the_whole_sample(medium):
    lik, point = medium("to 2019", order=3)
    assert np.std([lik(point, key) for key in range(8)], ddof=1) < 0.3
