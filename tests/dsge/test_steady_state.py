"""The numerical steady state against closed forms."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfjax as pj
from pfjax.dsge.checking import check_model

MEDIUM = Path(__file__).parents[2] / "benchmarks" / "models" / "medium.mod"


def with_guess(text, guess):
    block = "initval;" + "".join(f"{name} = {value:.17g};" for name, value in guess.items())
    return re.sub(r"steady_state_model;.*?end;", block + "end;", text, flags=re.DOTALL)


@pytest.mark.parametrize("name", ["growth", "istc", "medium"])
def test_rough_guesses_find_it(cases, written, name):
    text = (MEDIUM if name == "medium" else cases / f"{name}.mod").read_text()
    exact, random = check_model(written(text)).steady_state, np.random.default_rng(0)
    guesses = [exact * np.exp(random.uniform(-1, 1, len(exact))) for _ in range(3)]
    for guess in [*guesses, 0 * exact, 0 * exact + 1]:
        found = check_model(written(with_guess(text, guess)))
        assert found.problem is None
        np.testing.assert_allclose(found.steady_state, exact, rtol=1e-9, atol=1e-11)


def steady(model, names):
    def at(values):
        point = model.complete(dict(zip(names, values, strict=True)))
        found = model.structure.steady_state(model.structure.declared(jnp, point))
        return jnp.where(found.found, found.values, jnp.nan)

    return at


@pytest.fixture(scope="module")
def growth(cases, written):
    """The steady state in closed form and by Newton's method, in four parameters."""
    text, names = (cases / "growth.mod").read_text(), ("theta", "alpha", "delta", "beta")
    guess = {"y": 1, "l": 0.3, "x": 0.3, "c": 1, "k": 10}
    return [steady(written(one), names) for one in (text, with_guess(text, guess))]


def test_it_is_continued_across_the_whole_prior(growth):
    points = np.random.default_rng(0).uniform([0.02, 0.02, 0, 0.75], [0.98, 0.8, 0.05, 1], (200, 4))
    points[0] = 0.3, 0.4, 0.02, 1.1
    exact, numerical = (jax.jit(jax.vmap(one))(points) for one in growth)
    assert np.isnan(exact[0]).all()
    assert np.isfinite(exact[1:]).all()
    np.testing.assert_allclose(numerical, exact, rtol=1e-9, atol=1e-12)


def test_its_hessian_is_that_of_the_closed_form(growth):
    point = np.array([0.3, 0.35, 0.03, 0.98])
    exact, numerical = (jax.jit(jax.hessian(lambda p, f=f: f(p).sum()))(point) for f in growth)
    np.testing.assert_allclose(numerical, exact, rtol=1e-8, equal_nan=False)


@pytest.mark.parametrize("own", [1, 0.5])
def test_a_unit_root_keeps_its_level_and_may_come_and_go(written, own):
    model = written(f"""
    var x y; varexo e; parameters rho mean p; rho = {own}; mean = 2; p = 2;
    model; x = mean + rho*(x(-1) - mean) + e; log(y) = p*log(x); end;
    initval; x = 3; y = 9; end;
    """)
    both = steady(model, ("rho", "mean", "p"))
    at = jax.jit(jax.value_and_grad(lambda point: both(point)[1]))
    value, gradient = at(np.array([0.9, 5, 3]))
    np.testing.assert_allclose([value, *gradient], [125, 0, 75, 125 * np.log(5)], atol=1e-9)
    # Of x and y, the one that is pinned keeps its value at load, and the other follows.
    x = 3 if own == 1 else 2
    value, _ = at(np.array([1.0, 5, 3]))
    assert float(value) in (pytest.approx(x**3), pytest.approx(x**2))


def test_variables_of_very_different_size(written):
    model = written("""
    var c lam r; varexo e;
    model; c = 1e6*exp(e); lam = c^-3; lam = 0.99*(1 + r)*lam(+1); end;
    initval; c = 5e5; lam = 1e-17; r = 0.1; end;
    """)
    np.testing.assert_allclose(
        check_model(model).steady_state, [1e6, 1e-18, 1 / 0.99 - 1], rtol=1e-9
    )


def test_parameters_that_it_sets_are_reported(written):
    model = written("""
    var x; varexo e; parameters target scale unused; target = 4;
    model; x^2 = scale*exp(e); end;
    steady_state_model; x = target; scale = target^2; end;
    """)
    assert model.params == {"target": 4, "scale": 16, "stderr_e": 0}
    solution = pj.solve(model, {"target": 3})
    assert (solution.params["scale"], solution.steady_state) == (9, {"x": 3})
    assert solution.to_frame().loc["e", "x"] == pytest.approx(1.5)
    with pytest.raises(pj.ModelError, match="stderr_e is -1, but"):
        pj.solve(model, {"stderr_e": -1})
