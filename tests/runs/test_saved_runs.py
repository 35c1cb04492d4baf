"""A run's file: what it keeps, who can open it, and what it refuses."""

import dataclasses
import errno
import json
import pathlib

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import pfjax as pj
from pfjax.runs import format
from tests.inference.mcmc import small

MOD = """
var y; varexo e; parameters rho mean;
rho = 0.5; mean = 1;
model; log(y) = (1 - rho)*log(mean) + rho*log(y(-1)) + e; end;
steady_state_model; y = mean; end;
shocks; var e; stderr 0.5; end;
varobs y;
estimated_params;
rho, beta_pdf, 0.5, 0.2;
stderr e, inv_gamma_pdf, 0.5, 2;
end;
estimation(datafile=absent, loglinear, order=1, presample=2);
"""


@pytest.fixture(scope="module")
def posterior(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "ar.mod"
    path.write_text(MOD)
    data = np.exp(small.DATA / 3)
    data.iloc[4] = np.nan
    lik = pj.Likelihood(pj.load_mod(path), data)
    state = path.with_name("state")
    found = pj.sample(lik, pj.RandomWalk(), key=5, start={"mean": 1.1}, checkpoint=state)
    # The same file, read again, is the same model with the same priors.
    again = pj.Likelihood(pj.load_mod(path), data)
    resumed = pj.sample(again, pj.RandomWalk(), key=5, start={"mean": 1.1}, checkpoint=state)
    assert resumed.draws.identical(found.draws)
    path.unlink()
    return found


@pytest.fixture
def path(posterior, tmp_path):
    return posterior.save(tmp_path / "run.nc")


def test_a_run_comes_back_whole(posterior, path):
    loaded = pj.load_run(path)
    assert loaded.draws.identical(posterior.draws)
    assert loaded.stats.identical(posterior.stats)
    pd.testing.assert_frame_equal(loaded.data, posterior.data)
    assert loaded.record == json.loads(json.dumps(posterior.record, allow_nan=False))
    assert loaded.record["key"] == [0, 5]
    assert loaded.record["versions"]["pfjax"] == pj.__version__
    assert loaded.fixed["mean"] == 1.1
    assert repr(loaded) == repr(posterior)
    assert pj.log_evidence(loaded) == pj.log_evidence(posterior)


def test_the_likelihood_and_priors_are_made_again_without_the_model_file(posterior, path):
    loaded = pj.load_run(path)
    draw = {name: float(loaded.draws[name][2, 7]) for name in loaded.names}
    stored = loaded.stats.isel(chain=2, draw=7)
    assert loaded.likelihood()(loaded.fixed | draw) == pytest.approx(float(stored.log_likelihood))
    prior = sum(loaded.priors[name].log_prob(value) for name, value in draw.items())
    assert prior == pytest.approx(float(stored.log_prior))


def test_a_model_written_in_python_must_be_given_and_is_checked(tmp_path):
    lik = pj.Likelihood(small.SQUARE, small.SQUARE_DATA, filter=small.Jittered())
    priors = {"mu": dist.LogNormal(0.5, 2.0)}
    path = small.quietly(pj.sample, lik, draws=20, priors=priors).save(tmp_path / "run.nc")
    with pytest.raises(pj.PfjaxError, match=r"written in Python.*lik=lik"):
        pj.load_run(path).likelihood()
    assert pj.load_run(path, lik=lik).likelihood() is lik
    assert pj.load_run(path).priors["mu"].log_prob(1.3) == priors["mu"].log_prob(1.3)
    with pytest.raises(pj.DataError, match="other data"):
        pj.load_run(path, lik=lik.with_data(small.SQUARE_DATA + 1))
    with pytest.raises(pj.ModelError, match="another model"):
        pj.load_run(path, lik=pj.Likelihood(small.MODEL, small.SQUARE_DATA))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_opens_it_and_agrees_on_the_diagnostics(posterior, tmp_path):
    import arviz

    path = posterior.save(tmp_path / "run.nc", tables={"shocks": posterior.data})
    opened, table = arviz.from_netcdf(str(path)), posterior.to_frame()
    np.testing.assert_array_equal(opened.posterior["rho"], posterior.draws.rho)
    theirs = arviz.summary(opened, round_to=9).loc[table.index].astype(float)
    np.testing.assert_allclose(table.r_hat, theirs.r_hat, atol=1e-6)
    np.testing.assert_allclose(table.ess, theirs.ess_bulk, rtol=0.01)
    np.testing.assert_allclose(table.mcse, theirs.mcse_mean, rtol=0.01)
    tail = arviz.ess(opened, method="tail", prob=(0.05, 0.95))
    assert table.ess_tail["rho"] == pytest.approx(float(tail["rho"]), rel=0.01)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("1955Q1", periods=2, freq="Q", name="period"),
        pd.period_range("1850", periods=2, freq="Y"),
        pd.DatetimeIndex(["2020-03-01", "2020-03-09"], tz="Europe/Paris"),
        pd.Index([3, 7]),
        pd.Index(["é/x", "=1"]),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2)], names=["shock", "horizon"]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_further_tables_keep_their_labels(posterior, tmp_path, index):
    columns = {"a/b": [1.5, np.nan], "date": [1, 2], "π": [True, False], "": ["x", "é"]}
    tables = {
        "mixed": pd.DataFrame(columns, index=index),
        "bands": pd.concat({"low": posterior.data, "high": posterior.data}, axis=1),
        "empty": pd.DataFrame(index=index),
    }
    loaded = pj.load_run(posterior.save(tmp_path / "a.nc", tables=tables))
    kept = pj.load_run(loaded.save(tmp_path / "b.nc")).tables
    for name, table in tables.items():
        pd.testing.assert_frame_equal(kept[name], table, check_column_type=False)
    with xr.open_dataset(tmp_path / "b.nc", group="table_bands", engine="h5netcdf") as plain:
        assert plain["low.y"].date[0] == "2001Q1"


def test_nothing_is_overwritten_unasked_or_by_a_failed_write(posterior, path, monkeypatch):
    before = path.read_bytes()
    with pytest.raises(pj.PfjaxError, match="exists already"):
        posterior.save(path)

    def fill(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(pj.PfjaxError, match="No space left"):
        patch.setattr(pathlib.Path, "write_bytes", fill)
        posterior.save(path, overwrite=True)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
    posterior.save(path, overwrite=True, tables={"more": posterior.data})
    assert list(pj.load_run(path).tables) == ["more"]
    for bad, message in [(path.parent, "is a folder"), (path / "x.nc", "does not exist")]:
        with pytest.raises(pj.PfjaxError, match=message):
            posterior.save(bad)


def test_any_damage_is_refused_and_left(path):
    whole, generator = path.read_bytes(), np.random.default_rng(0)
    damaged = [b"", b"rho,sd\n", whole[:-1], whole[: len(whole) // 2]]
    for at in generator.integers(len(whole), size=20):
        damaged.append(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(pj.DataError, match=r"run\.nc is (damaged|not a saved run)"):
            pj.load_run(path)
        assert path.read_bytes() == content
    with pytest.raises(pj.DataError, match="no saved run"):
        pj.load_run(path.with_name("absent.nc"))


def test_a_later_format_and_a_partial_record_are_refused(posterior, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(format, "FORMAT", format.FORMAT + 1)
        later = posterior.save(tmp_path / "later.nc")
    with pytest.raises(pj.DataError, match="Upgrade"):
        pj.load_run(later)
    with pytest.raises(pj.DataError, match="not a whole pfjax run"):
        pj.load_run(dataclasses.replace(posterior, record={}).save(tmp_path / "partial.nc"))
