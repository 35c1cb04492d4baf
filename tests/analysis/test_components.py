"""Trends, memory and forecasts, where they have closed forms or brute force can find them."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from typer.testing import CliRunner

import pfjax as pj
from pfjax.analysis.components import _memory
from pfjax.cli import running
from pfjax.cli.main import app

CALM = {"sigma_y": 0.0, "sigma_pi": 0.0, "h_y0": 0.0, "h_pi0": np.log(0.5)}


@pytest.fixture(scope="module")
def short(cpi):
    data = cpi.iloc[50:62].copy()
    data.iloc[4] = np.nan
    return pj.Likelihood(pj.models.ucsv("UC"), data, filter=pj.NAIS(200))


def test_the_memory_index_is_the_papers_formula(uc):
    q = np.exp(np.linspace(-9, 3, 25))
    root = (q + np.sqrt(q**2 + 4 * q)) / 2
    weight = root / (1 + root)
    exact = np.maximum(np.log(0.05 / weight) / np.log(1 - weight), 0)
    h = np.array([[np.ones(25), 1 + np.log(q)]])
    np.testing.assert_allclose(_memory(uc.model.solved(None), h)[0, 0], exact, atol=0.03)


def test_forecasts_at_constant_variances_are_the_kalman_filters(short, local_level):
    y, dates = short.data["inflation"].to_numpy(), short.data.index
    result = pj.evaluate_forecasts(short, CALM, first=dates[3], horizons=(1, 3), refit=None, key=0)
    assert result.to_frame()["count"].tolist() == [8, 7]
    for (_, horizon, date), row in result.forecasts.iterrows():
        known = y[: dates.get_loc(date) + 1 - horizon]
        _, mean, variance = local_level(known, np.zeros(12), np.full(12, np.log(0.5)))
        law = stats.norm(mean, np.sqrt(variance + 0.5 * horizon + 1))
        outcome = y[dates.get_loc(date)]
        expected = [outcome, mean, law.std(), law.logpdf(outcome), law.cdf(outcome)]
        np.testing.assert_allclose(row, expected, atol=1e-8)
    np.testing.assert_allclose(result.against(result), [[1, 0, 8], [1, 0, 7]])


def test_one_step_log_scores_add_up_to_the_likelihood(short, local_level):
    dates = short.data.index
    result = pj.evaluate_forecasts(short, first=dates[2], horizons=[1], refit=None, key=0)
    y = short.data["inflation"].to_numpy()
    exact = brute_force(y, local_level)[0] - brute_force(y[:2], local_level)[0]
    assert result.forecasts["log_score"].sum() == pytest.approx(exact, abs=0.3)


@pytest.mark.slow
def test_forecasts_from_many_log_variances_are_those_of_each_series_alone(short, local_level):
    # Four independent copies of UC. The last three have outliers that blind particles would miss.
    def pairs(block):
        return np.kron(np.eye(4), block)

    matrices = {"design": np.eye(4), "transition": np.eye(4), "impact": pairs([[1.0, 0.0]])}
    matrices |= {"selection": pairs([[0.0, 1.0]]), "h_corr": pairs([[1, 0.46], [0.46, 1]])}
    matrices |= {"h_start": np.tile([0.0, -1.0], 4), "h_sd": np.tile([0.34, 0.09], 4)}
    shocks = [f"{kind}_{name}" for name in "abcd" for kind in ("eps", "eta")]
    model = pj.VolatilityModel(
        lambda p: matrices,
        {},
        observables=list("abcd"),
        states=[f"trend_{name}" for name in "abcd"],
        disturbances=shocks,
        log_variances={f"h_{shock}": shock for shock in shocks},
        init="diffuse",
    )
    y, dates = short.data["inflation"].to_numpy(), short.data.index
    others = 8 * np.random.default_rng(0).normal(size=(len(y), 3))
    data = pd.DataFrame(np.column_stack([y, others]), dates, list("abcd"))
    lik, scores = pj.Likelihood(model, data, filter=pj.RaoBlackwellised(500)), []
    for key in range(12):
        result = pj.evaluate_forecasts(lik, first=dates[9], horizons=[1], refit=None, key=key)
        scores.append(result.forecasts.loc["a", "log_score"].sum())
    exact = brute_force(y, local_level)[0] - brute_force(y[:9], local_level)[0]
    error = np.std(scores, ddof=1) / np.sqrt(12)
    assert error < 0.05
    # The brute force has an error of its own, of about 0.02.
    assert np.mean(scores) == pytest.approx(exact, abs=4 * np.hypot(error, 0.02))


def brute_force(y, local_level, count=200_000):
    """The log-likelihood, and weights for paths from the model's own law, with the last trends."""
    steps = np.random.default_rng(0).multivariate_normal(
        [0, 0], [[1, 0.46], [0.46, 1]], (len(y), count)
    )
    steps[0] = 0
    h = np.array([0.0, -1.0]) + np.cumsum(steps * [0.34, 0.09], axis=0)
    logs, mean, variance = local_level(y, h[..., 0], h[..., 1])
    return special.logsumexp(logs) - np.log(count), special.softmax(logs), h, mean, variance


@pytest.mark.slow
def test_smoothed_and_filtered_components(short, local_level):
    y = short.data["inflation"].to_numpy()
    _, weights, h, mean, variance = brute_force(y, local_level)
    trend_sd = np.sqrt(weights @ (variance + (mean - weights @ mean) ** 2))
    found, smoothed = pj.components(short, key=0, draws=4000), pj.smooth(short, key=0, draws=4000)
    for law in found.smoothed, smoothed:
        np.testing.assert_allclose(law.mean[["h_y", "h_pi"]], weights @ h, atol=0.06)
    for law in found.smoothed, found.filtered, smoothed:
        assert law.mean["trend"].iloc[-1] == pytest.approx(weights @ mean, abs=0.12)
        assert law.sd["trend"].iloc[-1] == pytest.approx(trend_sd, rel=0.08)
        np.testing.assert_allclose(law.draws[:, -1, 0], y[-1], atol=1e-6)
    assert pj.forecast(short, periods=2, key=0).mean["inflation"].iloc[0] == pytest.approx(
        weights @ mean, abs=0.5
    )
    calm = pj.components(short, CALM, key=0, draws=4000)
    # The steady-state gain is 1/2, so the weights halve with each lag.
    np.testing.assert_allclose(calm.smoothed.mean["memory"], np.log2(0.5 / 0.05), atol=1e-3)
    assert calm.residuals.iloc[1, 0] == pytest.approx((y[1] - y[0]) / 2.5**0.5)
    assert calm.residuals["inflation"].isna().tolist() == [t in (0, 4) for t in range(12)]


@pytest.mark.slow
def test_windows_know_nothing_of_later_data(uc, cpi):
    changed = cpi.copy()
    changed.iloc[-1] += 5
    first, second = (
        pj.evaluate_forecasts(uc.with_data(data), first="2009Q1", horizons=[1], refit=2, key=0)
        for data in (cpi, changed)
    )
    pd.testing.assert_series_equal(first.forecasts["sd"], second.forecasts["sd"])
    assert first.params["sigma_y"].nunique() == 2


@pytest.mark.slow
def test_the_check_on_the_weights(uc, published):
    check = pj.check_weights(uc, key=jax.random.key(0), draws=20_000)
    assert check.log_likelihood == pytest.approx(published["points"][0]["loglik"], abs=0.05)
    with pytest.warns(pj.PfjaxWarning, match="draws are effective"):
        pj.check_weights(uc, {"sigma_y": 1.5, "sigma_pi": 1.5}, key=0, draws=20_000)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(running, "_cache_compilations", lambda: None)
    return lambda line: CliRunner().invoke(app, line, catch_exceptions=False)


@pytest.mark.slow
def test_the_command_on_a_users_series(run, cpi, monkeypatch):
    # Every p-value is below this level, so the test of the weights must fail.
    monkeypatch.setattr("pfjax.analysis.check_weights._LEVEL", 2.0)
    cpi.to_csv("cpi.csv", index_label="date")
    result = run("estimate ucsv --data cpi.csv")
    assert result.exit_code == 0, result.output
    assert "tail index" in result.output
    # The report repeats a failure of the weights.
    report = Path("ucsv.html").read_text()
    assert "seems infinite" in report
    assert "seems infinite" in " ".join(result.output.split())
    assert "Smoothed variables" in report
    estimates = pd.read_csv("ucsv_estimates.csv", index_col=0)["estimate"]
    # 0.39 is pfjax's own estimate on these data, so this only guards against a change.
    assert estimates["sigma_y"] == pytest.approx(0.39, abs=0.06)
    table = pd.read_csv("ucsv_components.csv")
    assert (table["trend_5%"] < table["trend"]).all()
    # The largest value of log(0.05 / k) / log(1 - k) over the gain k is just under 6.86.
    assert table["memory"].between(0, 6.86).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data us_quarterly --column inflation=CPIAUCSL", "price level"),
        ("--data us_inflation", "--column inflation=cpi"),
        ("--order 2", "not a Dynare model"),
    ],
)
def test_the_command_names_mistakes(run, flags, message):
    result = run(f"estimate ucsv {flags}")
    assert result.exit_code
    assert message in " ".join(result.output.split())
