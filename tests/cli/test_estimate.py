import contextlib
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special
from scipy.stats import norm

import pfjax as pj
from pfjax.cli.commands import estimate

COMMAND = "estimate ar.mod --data y.csv --sampler random-walk --draws 1000 --chains 2"


def exact(y, rho, sd=0.5):
    y = np.asarray(y)
    return (
        norm.logpdf(y[0], 0, sd / np.sqrt(1 - rho**2)) + norm.logpdf(y[1:], rho * y[:-1], sd).sum()
    )


def test_a_run_is_interrupted_resumed_saved_and_used(run, series, monkeypatch):
    def interrupt(now):
        if now.stage == "sampling":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(estimate, "progress", lambda: contextlib.nullcontext(interrupt))
        assert "Repeat the command" in run(COMMAND, 130).stderr
    assert not Path("ar.nc").exists()
    assert "another run" in run(COMMAND + " --seed 1", 2).stderr

    result = run(COMMAND + " --strict")
    assert "Resuming" in result.stderr and "warm-up" not in result.stderr
    assert all(word in result.stdout for word in ("R-hat", "ESS", "Monte Carlo", "have converged"))
    assert {name for name in os.listdir() if name.startswith("ar")} == {
        *("ar.mod", "ar.nc", "ar.html", "ar_estimates.csv", "ar_shocks.csv")
    }

    grid = np.linspace(0, 0.99, 1001)
    logs = np.array([exact(series, rho) for rho in grid])
    row = pd.read_csv("ar_estimates.csv", index_col="parameter").loc["rho"]
    assert abs(row["mean"] - special.softmax(logs) @ grid) < 4 * row["mcse"]
    assert pj.load_run("ar.nc").draws["rho"].shape == (2, 1000)
    # The shocks are averaged over a few hundred of the draws.
    shocks = pj.read_data("ar_shocks.csv")["e"] - (series - row["mean"] * series.shift())
    assert shocks.abs().max() < row["sd"] * series.abs().max() / 2

    saved = Path("ar.nc").read_bytes()
    assert "--overwrite" in run(COMMAND, 5).stderr and Path("ar.nc").read_bytes() == saved
    os.remove("ar.mod"), os.remove("y.csv")
    assert run("loglik ar.nc --json")["log_likelihood"] == pytest.approx(exact(series, row["mean"]))
    assert "fixes its model" in run("irf ar.nc --order 2", 2).stderr
    Path("copy.nc").write_bytes(saved)
    evidence = run("compare ar.nc copy.nc --json")["runs"]["copy.nc"]
    assert (
        abs(evidence["log_evidence"] - special.logsumexp(logs, b=1 / 1001)) < 4 * evidence["stderr"]
    )
    assert evidence["probability"] == pytest.approx(0.5)
    stated = f"Log evidence: {evidence['log_evidence']:.2f}"
    assert stated in result.stdout and stated in Path("ar.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_nonlinear_model_is_annealed_and_sampled_with_few_particles(run):
    result = run("estimate growth --free rho --anneal 64 --draws 300 --chains 2 --json")
    assert result["filter"].startswith("Guided(") and 0 < result["log_likelihood_sd"] < 1
    # The data are simulated at 0.95.
    assert abs(result["estimates"]["rho"]["mean"] - 0.95) < 4 * result["estimates"]["rho"]["sd"]
    assert len(pj.read_data("growth_shocks.csv")) == 100


def test_short_chains_are_called_unconverged(run):
    result = run(COMMAND + " --draws 20 --warmup 20 --anneal 0 --strict -o runs/short", 6)
    assert "NOT CONVERGED" in result.stdout and Path("runs/short.nc").exists()


def test_a_model_with_no_priors_gets_maximum_likelihood(run, series):
    result = run("estimate ml.mod --data y.csv --json")
    best = optimize.minimize(
        lambda x: -exact(series, *x), [0.7, 0.5], method="Nelder-Mead", tol=1e-9
    )
    assert result["converged"] and result["log_likelihood"] == pytest.approx(-best.fun)
    assert result["estimates"]["rho"]["estimate"] == pytest.approx(best.x[0], abs=1e-5)
    with xr.open_dataset(result["files"]["run"]) as saved:
        assert saved["estimate"].to_numpy() == pytest.approx(best.x, abs=1e-5)
    os.remove("ml.mod"), os.remove("y.csv")
    rho, sd = best.x
    responses = run("irf ml.nc --periods 3 --json")["responses"]["e"]["y"]
    assert list(responses.values()) == pytest.approx(sd * rho ** np.arange(3), abs=1e-4)
    means = run("forecast ml.nc --periods 2 --json")["mean"]["y"]
    assert list(means.values()) == pytest.approx(
        series.iloc[-1] * rho ** np.array([1, 2]), abs=1e-4
    )
    shocks = list(run("smooth ml.nc --json")["shocks"]["e"].values())
    assert shocks[1:] == pytest.approx((series - rho * series.shift()).iloc[1:].tolist(), abs=1e-4)


def test_the_call_gives_the_numbers_and_the_files_of_the_command(run):
    run(COMMAND + " --draws 100 --seed 3 --first 2001Q1 --transform demean")
    options = {"sampler": "random-walk", "draws": 100, "chains": 2, "seed": 3, "output": "call"}
    with pytest.warns(pj.PfjaxWarning, match="not converged"):
        called = pj.estimate("ar.mod", "y.csv", first="2001Q1", transform="demean", **options)
    np.testing.assert_array_equal(called.values, pj.load_run("ar.nc").values)
    for ending in "_estimates.csv", "_shocks.csv":
        assert Path(f"call{ending}").read_bytes() == Path(f"ar{ending}").read_bytes()
    assert Path("call.html").exists()


def test_the_help_lists_what_the_call_takes(run):
    from pfjax.models import catalogue
    from pfjax.workflow import estimator, filter_choice

    words = re.findall(r"[\w-]+", run("estimate --help").stdout)
    assert {*filter_choice.FILTERS, *estimator.SAMPLERS, *catalogue.DYNARE} <= set(words)
