import os
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.stats import norm

import pfjax as pj
from pfjax.workflow.estimator import particles_for
from pfjax.workflow.filter_choice import FilterChoice
from pfjax.workflow.model_data import DataSource
from pfjax.workflow.model_source import ModelSource

TEXT = """
var y; varexo e; parameters rho;
rho = 0.7;
model; y = rho*y(-1) + e; end;
shocks; var e; stderr 0.5; end;
varobs y;
estimated_params; rho, 0.7, normal_pdf, 0.3, 0.1; end;
estimation(datafile='y.csv', first_obs=3, nobs=40);
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """The path of an AR(1) that names its own datafile, the model, and all of that file."""
    folder, values = tmp_path_factory.mktemp("project"), [0.0]
    for shock in np.random.default_rng(0).normal(0, 0.5, 60):
        values.append(0.7 * values[-1] + shock)
    index = pd.period_range("2000Q1", periods=60, freq="Q", name="period")
    table = pd.DataFrame({"other": 1.0, "y": values[1:]}, index)
    table.to_csv(folder / "y.csv")
    (folder / "ar.mod").write_text(TEXT)
    return folder / "ar.mod", pj.load_mod(folder / "ar.mod"), table


def best(y, prior):
    """The maximum of the AR(1)'s exact likelihood, times the prior if asked."""

    def loss(rho):
        first = norm.logpdf(y[0], 0, 0.5 / np.sqrt(1 - rho**2))
        rest = norm.logpdf(y[1:], rho * y[:-1], 0.5).sum()
        return -first - rest - prior * norm.logpdf(rho, 0.3, 0.1)

    return optimize.minimize_scalar(loss, bounds=(-0.99, 0.99), options={"xatol": 1e-9}).x


def test_model_data_is_the_file_s_own_sample(project):
    path, model, table = project
    for named in path, str(path), model:
        pd.testing.assert_frame_equal(pj.model_data(named), table[["y"]].iloc[2:42])
    pd.testing.assert_frame_equal(pj.model_data(pj.models.growth()), pj.models.data("growth"))
    inflation = pj.model_data(pj.models.ucsv("UC-MA"))["inflation"]
    np.testing.assert_array_equal(inflation, pj.models.data("ucsv")["pce"])


def test_a_mode_and_a_maximum_are_found_and_nothing_is_written(project, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, model, table = project
    y = table["y"].to_numpy()
    mode = pj.estimate(model, mode=True)
    assert mode.params["rho"] == pytest.approx(best(y[2:42], prior=1), abs=1e-5)
    assert mode.tables["shocks"]["e"].iloc[-1] == pytest.approx(y[41] - mode.params["rho"] * y[40])
    renamed = table.rename(columns={"y": "gdp"})
    fit = pj.estimate(model, renamed, column={"y": "gdp"}, first="2005Q1", ml=True)
    assert fit.params["rho"] == pytest.approx(best(y[20:], prior=0), abs=1e-5)
    assert not os.listdir()

    loaded = pj.load_run(mode.save("mode.nc"))
    with pytest.raises(pj.PfjaxError, match="overwrite=True"):
        pj.estimate(model, output="mode")
    assert loaded.params == mode.params
    pd.testing.assert_frame_equal(loaded.tables["shocks"], mode.tables["shocks"])
    pd.testing.assert_frame_equal(pj.model_data("mode.nc"), mode.data)
    # A maximum-likelihood run stays one, although its model has priors.
    assert pj.estimate(fit).log_posterior is None


def test_a_warning_reaches_the_user_and_is_recorded_even_if_hidden(project):
    with pytest.warns(pj.PfjaxWarning, match="Nothing is sampled"):
        shown = pj.estimate(project[1], mode=True, draws=10)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("ignore")
        hidden = pj.estimate(project[1], mode=True, draws=10)
    assert not heard and hidden.record["warnings"] == shown.record["warnings"]
    assert "Nothing is sampled" in hidden.record["warnings"][0]


def test_the_options_change_a_loaded_model_as_they_do_a_file(project):
    path, model, _ = project
    options = {"order": 2, "volatility": "all", "init": "steady_state", "assign": {"rho": 0.4}}
    direct = pj.load_mod(
        path,
        solver=pj.Perturbation(order=2),
        shocks=pj.StochasticVolatility("e"),
        init="steady_state",
        params={"rho": 0.4},
    )
    for named in path, model:
        changed = ModelSource(named, **options).load()
        assert changed.description.fingerprint == direct.description.fingerprint
        assert changed.params == direct.params and changed.description.sample.nobs == 40


@pytest.mark.parametrize("name", ["UC", "UC-TVP", "MUC-SC", "MUC-SEC"])
def test_an_inflation_model_takes_its_start_and_its_series_from_the_data(name):
    table = pj.model_data(name).loc["1990Q1":]
    fitted = pj.models.ucsv(name).fitted_to(table, estimating=True)
    assert fitted is pj.models.ucsv(name, data=table) and fitted.default_estimator == "ml"
    assert fitted.fitted_to(10 * table, estimating=True) is fitted


def test_a_likelihood_brings_its_data_and_its_filter(project):
    _, model, table = project
    lik = pj.Likelihood(model, table, filter=pj.Guided(20, threshold=0.3), presample=2)
    assert FilterChoice().likelihood(ModelSource(lik), DataSource()) is lik
    more = FilterChoice(particles=50).likelihood(ModelSource(lik), DataSource(last="2009Q4"))
    assert (more.filter.size, more.filter.threshold, len(more.data)) == (50, 0.3, 40)


def test_particles_grow_with_the_variance_at_the_mode():
    counts = [particles_for(sd) for sd in (0, 0.7, 1.4, 2.8, 100, np.inf, np.nan)]
    assert counts == [32, 32, 128, 512, 8192, 8192, 8192]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drws": 10}, "Did you mean 'draws'"),
        ({"seed": 1, "key": 2}, "only one"),
        ({"ml": True, "mode": True}, "Choose one"),
        ({"sampler": "nut"}, "Did you mean 'nuts'"),
        ({"solver": "elements"}, "finite-elements"),
        ({"solver": pj.Perturbation(order=1), "order": 2}, "order="),
        ({"chains": 0}, "chains must be"),
        ({"particles": 0}, "particles must be"),
        ({"free": []}, "nothing to estimate"),
        ({"params": {"rho": "high"}}, "finite number"),
        ({"define": {"N": 2}}, "loaded already"),
        ({"data": np.ones(9)}, "pandas table"),
        ({"data": pd.Series(np.ones(9)), "sheet": 2}, "sheet="),
    ],
)
def test_a_mistake_is_named_before_any_work(project, options, message):
    with pytest.raises(pj.PfjaxError, match=message):
        pj.estimate(project[1], **options)


def test_a_python_model_refuses_the_options_of_a_file():
    with pytest.raises(pj.PfjaxError, match="not a Dynare model"):
        pj.estimate("ucsv", order=2)
