import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import pfjax as pj
from pfjax.cli.output import terminal
from pfjax.workflow import outputs


def exact(y, rho=0.7, sd=0.5):
    y = np.asarray(y)
    return (
        norm.logpdf(y[0], 0, sd / np.sqrt(1 - rho**2)) + norm.logpdf(y[1:], rho * y[:-1], sd).sum()
    )


def test_help_imports_neither_jax_nor_pandas():
    code = (
        "import sys, atexit; from pfjax.cli.main import main; sys.argv[1:] = ['estimate', '-h'];"
        "atexit.register(lambda: print({'jax', 'pandas', 'numpy'} & set(sys.modules))); main()"
    )
    root = Path(pj.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0 and "particles" in done.stdout and done.stdout.endswith("set()\n")


def test_loglik_reads_maps_transforms_and_cuts_the_data(run, series):
    levels = np.exp(series.cumsum() / 100).to_frame("Real GDP").assign(other=[1] * 59 + ["oops"])
    levels[::-1].to_csv("gdp.txt", sep=";", decimal=",")
    Path("point.csv").write_text("parameter,estimate\nstderr_e,0.4\nrho,0.1\n")
    result = run(
        "loglik ar --data gdp.txt --column 'y=real gdp' --transform y=growth --transform scale:100 "
        "--first 2001 --last 2010:2 --params point.csv -p rho=0.6 --json"
    )
    assert (result["first"], result["last"], result["log_likelihood_sd"]) == ("2001Q1", "2010Q2", 0)
    assert result["log_likelihood"] == pytest.approx(exact(series["2001":"2010Q2"], 0.6, 0.4))


def test_the_files_own_datafile_keeps_its_sample(run, series):
    Path("own").mkdir()
    Path("own/obs.m").write_text(f"y = {series.tolist()};")
    command = "estimation(datafile=obs, first_obs=5, nobs=38, order=1);"
    Path("own/m.mod").write_text(Path("ar.mod").read_text() + command)
    printed = run("loglik own/m.mod -D RHO=0.5").stdout
    assert float(printed.split()[1]) == pytest.approx(exact(series[4:42], 0.5), abs=1e-6)


def test_loglik_gives_the_log_posterior_where_estimation_starts(run, series):
    priors = "estimated_params(overwrite); rho, 0.4, normal_pdf, 0.5, 0.2; end;"
    Path("m.mod").write_text(Path("ar.mod").read_text() + priors)
    result = run("loglik m.mod --data y.csv --at-start --json")
    assert result["log_prior"] == pytest.approx(norm.logpdf(0.4, 0.5, 0.2))
    assert result["log_posterior"] == pytest.approx(exact(series, 0.4) + result["log_prior"])


def test_files_of_two_frequencies_are_joined(run, series):
    months = pd.period_range("2000-01", periods=180, freq="M", name="DATE")
    pd.DataFrame({"y": np.repeat(series.to_numpy(), 3)}, months).to_csv("months.csv")
    series.rename("x").to_csv("x.csv")
    assert "cannot be joined" in run("loglik ar --data months.csv --data x.csv", 4).stderr
    result = run("loglik ar --data months.csv --data x.csv --average Q --json")
    assert result["log_likelihood"] == pytest.approx(exact(series))


def test_smooth_recovers_the_shocks(run, series):
    result = run("smooth ar.mod --data y.csv --sd -o out/shocks.csv --json")
    saved = pj.read_data("out/shocks.csv")
    assert saved.index.equals(series.index) and list(saved) == ["e", "sd(e)"]
    assert_allclose(saved["e"][1:], (series - 0.7 * series.shift())[1:], atol=1e-9)
    assert result["shocks"]["e"]["2005Q1"] == saved["e"]["2005Q1"]


def test_forecast_follows_a_given_path(run, series):
    result = run("forecast ar.mod --data y.csv --periods 3 --given y=1 --level 0.8 --json")
    assert result["mean"]["y"] == pytest.approx({"2015Q1": 1, "2015Q2": 0.7, "2015Q3": 0.49})
    assert result["upper"]["y"]["2015Q2"] == pytest.approx(0.7 + 0.5 * norm.ppf(0.9))


def test_irf_and_simulate_agree_with_the_closed_form(run):
    expected = 0.7 ** np.arange(4)
    responses = run("irf bare.mod --periods 4 --size 2 --json")["responses"]
    assert_allclose(list(responses["e"]["y"].values()), expected)
    Path("e.csv").write_text("e\n1\n0\n")
    rows = run("simulate bare.mod --shocks e.csv --periods 4").stdout.splitlines()[-4:]
    assert_allclose([float(row.split()[1]) for row in rows], expected)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("loglik istc", 3, "Did you mean 'istc_sv'"),
        ("loglik absent.mod", 3, "absent.mod"),
        ("loglik broken.mod --data y.csv", 3, "broken.mod"),
        ("loglik ar.mod", 4, "--data"),
        ("loglik ar.mod --data absent.csv", 4, "no file absent.csv"),
        ("loglik ar.mod --data y.csv --column y=yy", 4, "Did you mean 'y'"),
        ("loglik ar.mod --data y.csv --column z=y", 2, "no 'z'"),
        ("loglik ar.mod --data y.csv --first 1990", 4, "outside the data"),
        ("loglik ar.mod --data y.csv -p rh=0.5", 3, "Did you mean 'rho'"),
        ("loglik ar.mod --data y.csv -p rho=high", 2, "finite number"),
        ("loglik ar.mod --data y.csv -p rho", 2, "NAME=VALUE"),
        ("loglik ar.mod --data y.csv --params absent.csv", 5, "absent.csv"),
        ("loglik ar.mod --data y.csv --filter guide", 2, "Did you mean 'guided'"),
        ("loglik ar.mod --data y.csv --volatility u", 3, "'u'"),
        ("loglik ar.mod --data y.csv --order 4", 2, "order"),
        ("loglik ar.mod --data y.csv -p rho=1.5", 3, "stable"),
        ("irf ar.mod --variables z", 2, "no 'z'"),
        ("irf ar.mod -o y.csv", 5, "already exists"),
        ("irf ar.mod -o y.csv/table.csv", 5, "not a writable folder"),
        ("compare one.nc", 2, "two or more"),
        ("compare y.csv ar.mod", 4, "not a saved run"),
        ("estimate bare.mod --data y.csv", 3, "--free"),
        ("estimate ml.mod --data y.csv --sampler nuts", 3, "needs a prior"),
    ],
)
def test_a_mistake_gets_a_sentence_and_its_exit_code(run, line, code, message):
    Path("broken.mod").write_text("var y;\nmodel; y = * 2; end;")
    before = sorted(os.listdir())
    result = run(line, code)
    assert message in result.stderr and not result.stdout and sorted(os.listdir()) == before


def test_names_stay_text_in_the_terminal(capsys):
    name = "[bold]x[/red] :smile: \x1b[2J"
    terminal.show(pd.DataFrame({name: [1.0]}, index=[name]), title=name)
    assert capsys.readouterr().out.count("[bold]x[/red] :smile: \\x1b[2J") == 3


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    table = pd.DataFrame({"=1+1": [-1.5], "note": ["@x"]}, pd.Index(["-cmd"], name="+a"))
    outputs.write_csv(table, tmp_path / "table.csv", overwrite=False)
    assert (tmp_path / "table.csv").read_text() == "'+a,'=1+1,note\n'-cmd,-1.5,'@x\n"
