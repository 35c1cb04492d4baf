import json
import math

import h5py
import numpy as np
import pytest
from scipy import io

import pfjax as pj
from pfjax.modfile.loading import rebuild

ESTIMATED = """varobs y;
estimated_params;
rho, 0.5, 0.1, 0.95, beta_pdf, 0.6, 0.1, , , 0.3;
mu, normal_pdf, 1, 2, -4, 4;
stderr y, , , , inv_gamma_pdf, 0.2, inf;
stderr u, 0.3, gamma_pdf, 0.2, 0.1;
corr u, e, uniform_pdf, , , -0.5, 1;
end;
"""


def test_priors_bounds_and_starts(load_ar):
    model = load_ar(ESTIMATED)
    assert list(model.priors) == ["rho", "mu", "stderr_y", "stderr_u", "corr_e_u"]
    assert model.params == {
        **{"rho": 0.9, "mu": 2, "stderr_e": 0.1},
        **{"stderr_u": 0.3, "corr_e_u": 0.25, "stderr_y": 0.2},
    }
    assert model.description.start == {"rho": 0.5, "mu": 1}
    assert model.description.bounds == {"rho": (0.1, 0.95), "mu": (-4, 4)}


def test_maximum_likelihood_lines_and_their_other_blocks(load_ar):
    about = load_ar("""estimated_params; rho; mu, 1, 0, inf; stderr e, , , 1; end;
    estimated_params_init(use_calibration); stderr e, 0.5; end;
    estimated_params_bounds; rho, -1, 1; end;""").description
    assert not about.priors
    assert about.start == {"mu": 1, "stderr_e": 0.5}
    assert about.bounds == {"rho": (-1, 1), "mu": (0, math.inf), "stderr_e": (0, 1)}


def test_use_calibration_yields_to_the_prior(load_ar):
    model = load_ar("""estimated_params; rho, beta_pdf, 0.5, 0.1; mu, beta_pdf, 0.4, 0.1; end;
    estimated_params_init(use_calibration); end;""")
    assert model.description.start == {"mu": 0.4}


def test_a_parameter_never_assigned_takes_its_initial_value(load):
    model = load("var y; parameters a; model; y = a; end; estimated_params; a, 3; end;")
    assert model.params == {"a": 3}


def test_a_shifted_weibull_has_the_mean_stated(load_ar):
    prior = load_ar("estimated_params; mu, weibull_pdf, 2.5, 0.6, 1; end;").priors["mu"]
    grid = np.linspace(1, 9, 4001)[1:]
    assert np.trapezoid(grid * np.exp(prior.log_prob(grid)), grid) == pytest.approx(2.5, abs=1e-5)


def test_a_value_computed_once_from_an_estimated_one(load_ar):
    with pytest.warns(pj.PfjaxWarning, match=r"mu from rho \(m.mod, line 6\)"):
        load_ar("gap = 1 - rho;\nmu = 2*gap;\nestimated_params; rho; end;")


def test_the_values_are_those_in_force_at_estimation(load_ar):
    model = load_ar(
        "stoch_simul; rho = 0.1; varobs y; shocks; var y = 4; end; estimation(order=2);"
    )
    assert (model.params["rho"], model.params["stderr_y"], model.solver.order) == (0.1, 2, 2)


def test_arguments_override_the_command(load_ar, tmp_path):
    (tmp_path / "us.csv").touch()
    command = """varobs y; estimation(datafile=us, xls_sheet='Sheet 1', xls_range=B2:D9, loglinear,
    optim=('MaxIter', 200), nobs=50, first_obs=4, presample=2, prefilter=1,
    diffuse_filter) y;"""
    model = load_ar(command)
    sample = model.description.sample
    assert (sample.datafile, sample.first_obs, sample.nobs) == (tmp_path / "us.csv", 4, 50)
    assert sample.read_options == {"sheet": "Sheet 1", "cells": "B2:D9"}
    assert (sample.presample, sample.prefilter, sample.take_logs) == (2, True, True)
    assert (model.structure.init, model.structure.loglinear) == ("diffuse", True)
    other = load_ar(command, solver=pj.Perturbation(), init="steady_state")
    assert (other.structure.init, other.structure.loglinear) == ("steady_state", False)
    assert not other.description.sample.take_logs
    assert not load_ar("estimation(loglinear, logdata);").description.sample.take_logs
    assert load_ar("stoch_simul(order=3, loglinear);").solver.order == 1


def test_observables_replace_varobs(models):
    model = pj.load_mod(models / "observed.mod", observables=["x", "y"])
    assert model.observables == ("x", "y")
    assert "stderr_z" not in model.params
    with pytest.raises(pj.ModelError, match="'yy' is not a variable. Did you mean 'y'"):
        pj.load_mod(models / "observed.mod", observables=["yy"])


@pytest.mark.parametrize("named", [True, False])
def test_a_mode_file_gives_the_start(load_ar, tmp_path, named):
    saved = {"xparam1": np.array([[0.11], [0.22], [0.33], [0.44], [0.55]])}
    if named:
        saved["parameter_names"] = np.array(["u", "y", "corr u, e", "rho", "mu"], object)
    io.savemat(tmp_path / "m_mode.mat", saved)
    model = load_ar(ESTIMATED + "estimation(mode_file=m_mode);")
    expected = {"stderr_u": 0.11, "stderr_y": 0.22, "corr_e_u": 0.33, "rho": 0.44, "mu": 0.55}
    assert model.description.start == expected
    assert model.params["rho"] == 0.9


def test_a_mode_file_of_version_7_3_is_matched_by_its_names(load_ar, tmp_path):
    with h5py.File(tmp_path / "m_mode.mat", "w", userblock_size=512) as file:
        labels = []
        for name in ("mu", "rho"):
            labels.append(file.create_dataset(f"#refs#/{name}", data=[[ord(c)] for c in name]))
            labels[-1].attrs["MATLAB_class"] = np.bytes_("char")
        file["parameter_names"] = np.array([[label.ref for label in labels]], h5py.ref_dtype)
        file["parameter_names"].attrs["MATLAB_class"] = np.bytes_("cell")
        file["xparam1"] = [[0.55, 0.44]]
    with (tmp_path / "m_mode.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    model = load_ar("estimated_params; rho; mu; end; estimation(mode_file=m_mode);")
    assert model.description.start == {"rho": 0.44, "mu": 0.55}


def test_a_mode_file_that_cannot_be_used(load_ar, tmp_path):
    (tmp_path / "damaged.mat").write_text("not a MATLAB file")
    for file, reason in (("absent", "no such file"), ("damaged", "not a MATLAB file")):
        with pytest.warns(pj.PfjaxWarning, match=f"mode_file is not used.*{reason}"):
            load_ar(ESTIMATED + f"estimation(mode_file={file});")


def test_a_recipe_has_the_fields_of_its_format(load_ar):
    assert list(json.loads(load_ar().source.recipe)) == [
        *("path", "source", "solver", "shocks", "init", "observables", "params"),
        *("has_steady_function", "files", "format"),
    ]


def test_a_model_is_rebuilt_without_its_files(load_ar, tmp_path):
    (tmp_path / "part.inc").write_text("load_params_and_steady_state('saved.txt'); mu = @{m};")
    (tmp_path / "saved.txt").write_text("rho 0.25")
    io.savemat(tmp_path / "mode.mat", {"xparam1": 0.4})
    model = load_ar(
        '@#include "part.inc"\nestimated_params; rho; end; estimation(mode_file=mode);',
        defines={"m": 7},
        solver=pj.Perturbation(order=2, pruning=False),
        shocks=pj.StudentT("e"),
        observables="y",
    )
    for file in tmp_path.iterdir():
        file.unlink()
    again = rebuild(model.source.recipe)
    assert again.params == model.params and (again.params["rho"], again.params["mu"]) == (0.25, 7)
    assert (again.solver.order, again.solver.pruning) == (2, False)
    assert again.description.start == {"rho": 0.4}
    assert again.description.fingerprint == model.description.fingerprint
    assert again.description.fingerprint != load_ar().description.fingerprint
    with pytest.raises(pj.ModelError, match="not a model that pfjax saved"):
        rebuild(model.source.recipe.replace("Perturbation", "load_mod"))
