"""The papers' models against their reference likelihoods, and the accuracy promised for them."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest

import pfjax as pj

KEY = jax.random.key(0)
HERE = Path(__file__).parent
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def case(reference):
    @functools.cache
    def build(name, filter):
        entry, model, data = reference(name)
        return entry, pj.Likelihood(model, data, filter=filter)

    return build


@pytest.mark.parametrize(
    ("name", "filter", "most"),
    [
        ("growth, quadratic", pj.Guided(100), 0.002),
        ("growth, quadratic", pj.Bootstrap(40_000), 1.2),
        ("istc, volatility", pj.Guided(500), 0.2),
        ("istc, volatility, tight errors", pj.Guided(500), 0.2),
        ("istc, quadratic", pj.ImportanceSampler(500), 0.05),
        pytest.param("growth, quadratic", pj.ImportanceSampler(100), 0.002, marks=slow),
        pytest.param("growth, quadratic", pj.Guided(100, look_ahead=False), 0.05, marks=slow),
        pytest.param("growth, quadratic", pj.Tempered(1000), 2, marks=slow),
        pytest.param("istc, volatility", pj.Guided(2000, look_ahead=False), 0.8, marks=slow),
        pytest.param("istc, volatility", pj.Bootstrap(80_000), 1.5, marks=slow),
        pytest.param("istc, volatility", pj.Auxiliary(40_000), 2, marks=slow),
        pytest.param("istc, linear", pj.Guided(10), 1e-6, marks=slow),
        pytest.param("sticky wages, gaps", pj.Guided(10), 1e-6, marks=slow),
    ],
    ids=str,
)
def test_reference_likelihoods(name, filter, most, case, over_keys):
    entry, lik = case(name, filter)
    values = over_keys(lik, entry.get("params"), 20)
    sd = values.std(ddof=1)
    assert sd < most
    # A log-likelihood is low by half its variance.
    stderr = np.sqrt(sd**2 / 20 + sd**4 / 38 + entry.get("se", 1e-6) ** 2)
    assert abs(values.mean() + sd**2 / 2 - entry["loglik"]) < 4 * stderr


def test_a_batch_equals_a_loop_and_an_unsolved_point_touches_no_other(case):
    _, lik = case("growth, quadratic", pj.Guided(100))
    rho = np.linspace(0.9, 0.97, 64)
    rho[10] = 1.2
    error = np.where(np.arange(64) == 20, 0.0, 0.000158)
    batch = jax.vmap(lambda r, e: lik({"rho": r, "stderr_y": e}, KEY))(rho, error)
    loop = [lik({"rho": r, "stderr_y": e}, KEY) for r, e in zip(rho, error, strict=True)]
    np.testing.assert_allclose(batch, loop, rtol=1e-9)
    assert np.flatnonzero(~np.isfinite(batch)).tolist() == [10]
    assert batch[10] == -np.inf


def test_new_values_and_new_data_need_no_compilation(case, caplog):
    _, lik = case("growth, quadratic", pj.Guided(100))
    first = float(lik(key=KEY))
    with jax.log_compiles():
        assert float(lik(key=KEY)) == first
        assert float(lik.with_data(lik.data * 1.0001)({"rho": 0.9, "tau": 3}, KEY)) != first
        assert "ompil" not in caplog.text
        # The log does show a compilation.
        jax.jit(lambda x: x + 1)(0.0)
        assert "ompil" in caplog.text


def test_data_in_other_units_get_a_warning(reference, recwarn):
    _, model, data = reference("istc, volatility")
    pj.Likelihood(model, data)
    assert not recwarn.list
    with pytest.warns(pj.PfjaxWarning, match=r"other units.*: dlogy has the s.d. [^;]*Check"):
        pj.Likelihood(model, data.assign(dlogy=100 * data.dlogy))
    with pytest.warns(pj.PfjaxWarning, match="logl has the mean"):
        pj.Likelihood(model, data.assign(logl=data.logl - data.logl.mean()))


def working_bytes(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


@slow
def test_memory(reference):
    _, model, data = reference("istc, volatility")
    short, long = (
        working_bytes(pj.Likelihood(model, rows, filter=pj.Guided(10**6)), {"rho": 0.98}, KEY)
        for rows in (data.iloc[:16], data)
    )
    assert long < min(1.5e9, 1.01 * short)
    lik = pj.Likelihood(model, pj.models.data("istc_sv_2022"), filter=pj.Guided(20_000))
    assert working_bytes(jax.grad(lik), model.params, KEY) < 1e9


def test_the_pandemic_does_not_collapse_the_filter(case, over_keys):
    _, lik = case("istc, volatility", pj.Guided(500))
    # As many dates as before, so that the compiled filter serves.
    recent = pj.models.data("istc_sv_2022").iloc[-len(lik.data) :]
    assert over_keys(lik.with_data(recent), runs=20).std() < 0.5


@slow
@pytest.mark.parametrize(
    ("file", "order"),
    [(HERE / "risk.mod", 3), (HERE.parents[2] / "benchmarks/models/medium.mod", 2)],
)
def test_larger_models_on_200_dates(file, order, over_keys):
    model = pj.load_mod(file, solver=pj.Perturbation(order=order))
    data = pj.simulate(model, periods=250, key=KEY)[list(model.observables)].iloc[50:]
    errors = [model.params.get(f"stderr_{name}", 0.0) for name in model.observables]
    data += np.random.default_rng(0).normal(size=data.shape) * errors
    assert over_keys(pj.Likelihood(model, data, filter=pj.Guided(1000)), runs=20).std() < 1


def test_volatility_shocks_in_a_file_are_found():
    model = pj.load_mod(HERE / "risk.mod", solver=pj.Perturbation(order=2))
    lik = pj.Likelihood(model, pj.simulate(model, periods=5, key=KEY))
    assert [model.shocks[shock] for shock in lik.filter.structure.outer] == ["u_a", "u_d"]
