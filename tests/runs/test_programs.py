"""Programs that a later process reads in place of tracing them."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import pfjax as pj
from pfjax.runs import programs

MODEL = """
var x; varexo e; parameters rho; rho = 0.5;
model; x = {slope}*rho*x(-1) + e; end;
steady_state_model; x = 0; end;
shocks; var e; stderr 1; end;
varobs x;
"""
DATA = pd.DataFrame({"x": [0.3, -0.5, 1.0, 0.2]})


@pytest.fixture
def folder(tmp_path, monkeypatch):
    settings = {"jax_compilation_cache_dir": str(tmp_path), "jax_enable_compilation_cache": True}
    monkeypatch.setattr(type(jax.config), "values", settings, raising=False)
    monkeypatch.setenv(programs.SWITCH, "1")
    yield tmp_path / "programs"
    programs._program.cache_clear()


@jax.jit
def particles_times(filter, x):
    return x * filter.particles


def in_a_new_process(*arguments):
    programs._program.cache_clear()
    return programs.call(particles_times, *arguments)


def test_a_program_is_traced_once_and_a_damaged_one_again(folder, monkeypatch):
    assert in_a_new_process(pj.Bootstrap(10), 2.0) == 20
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[:-9] + bytes(9 * [7]))
    assert in_a_new_process(pj.Bootstrap(10), 3.0) == 30
    assert path.read_bytes()[-9:] == whole[-9:]
    monkeypatch.setattr(jax.export, "export", None)
    assert in_a_new_process(pj.Bootstrap(10), 4.0) == 40


def test_other_settings_shapes_or_source_get_another_program(folder, monkeypatch):
    assert in_a_new_process(pj.Bootstrap(10), 2.0) == 20
    assert in_a_new_process(pj.Bootstrap(11), 2.0) == 22
    assert in_a_new_process(pj.Guided(10), 2.0) == 20
    assert in_a_new_process(pj.Bootstrap(10), np.ones(2)).tolist() == [10, 10]
    monkeypatch.setattr(programs, "_source", lambda: "another release")
    assert in_a_new_process(pj.Bootstrap(10), 2.0) == 20
    assert len(list(folder.iterdir())) == 5


def test_a_user_s_own_class_is_never_kept(folder):
    class Own(pj.Bootstrap):
        pass

    assert in_a_new_process(Own(10), 2.0) == 20
    assert not folder.exists()


def test_an_edited_model_gives_its_own_likelihood(folder, tmp_path):
    path, x = tmp_path / "ar.mod", DATA["x"].to_numpy()
    for slope in 1, -1:
        path.write_text(MODEL.format(slope=slope))
        programs._program.cache_clear()
        errors = np.append(x[0] * np.sqrt(0.75), x[1:] - slope * 0.5 * x[:-1])
        exact = (np.log(0.75) - 4 * np.log(2 * np.pi) - errors @ errors) / 2
        lik = pj.Likelihood(pj.load_mod(path), DATA)
        assert lik() == pytest.approx(exact, rel=1e-12)
    assert programs._described(jax.tree.structure(lik.core)) != programs._described(
        jax.tree.structure(dataclasses.replace(lik.core, presample=1))
    )
