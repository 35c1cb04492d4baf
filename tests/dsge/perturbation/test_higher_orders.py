"""Orders 2 and 3 against Dynare 5.3's paths, which make_habits.py stores, and exact solutions."""

import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfjax as pj
from pfjax.dsge.perturbation.polynomial import Basis, Polynomial, monomials
from pfjax.dsge.symbolic.state_roles import state_roles
from pfjax.statespace.paths import Paths, replay
from pfjax.statespace.space import Now, Period

HERE = Path(__file__).parent
DYNARE = json.loads((HERE / "habits.json").read_text())


@pytest.fixture(scope="module")
def habits():
    return pj.load_mod(HERE / "habits.mod")


@pytest.fixture(scope="module")
def spaces(habits):
    """By order and pruning, compiled together so that they share their first order."""
    solvers = {f"{k}, {p}": pj.Perturbation(k, p) for k in (2, 3) for p in (True, False)}

    def solve(point):
        problem = habits.structure.problem(point)
        return {name: solver.state_space(problem) for name, solver in solvers.items()}

    return jax.jit(solve)(habits.complete(None))


@jax.jit
def path(space, shocks):
    paths = Paths(space.rest[:, None], shocks[:, :, None], jnp.zeros((len(shocks), 0, 1)))
    return replay(space, paths)


@pytest.mark.parametrize("solver", DYNARE["paths"])
def test_paths_are_dynares(spaces, solver):
    found = path(spaces[solver], np.array(DYNARE["shocks"]))
    assert spaces[solver].status == 0
    np.testing.assert_allclose(found.variables[..., 0], DYNARE["paths"][solver], atol=1e-9)
    np.testing.assert_allclose(found.observables, found.variables[:, [7, 4]], atol=1e-14)


def test_the_state_holds_only_the_parts_that_matter(spaces):
    assert {name: len(space.rest) for name, space in spaces.items()} == {
        "2, False": 6,
        "3, False": 6,
        "2, True": 8,
        "3, True": 10,
    }


def test_debt_that_pins_down_inflation_is_not_taken_for_a_definition(written):
    model = written("var p b; varexo e; model; p(+1) = 0.5*p + p^2; b = 1.1*b(-1) - p + e; end;")
    assert state_roles(model.structure.system).active.tolist() == [0]


def test_the_closed_form_jacobian_is_the_automatic_one(spaces):
    space, random = spaces["3, True"], np.random.default_rng(0)

    @jax.jit
    def both(state, shocks):
        period = space.given(state, Now(0, jnp.zeros((0, 5))))
        return period.jacobian(shocks), Period.jacobian(period, shocks)

    found, expected = both(random.normal(size=(10, 5)), random.normal(size=(2, 5)))
    np.testing.assert_allclose(found, expected, atol=1e-12, equal_nan=False)


def test_the_stationary_start_keeps_its_mean_and_its_first_order_variance(spaces):
    space = spaces["2, True"]
    roots = jax.scipy.linalg.block_diag(space.initial.root, space.shocks.root)
    # These points integrate any cubic exactly.
    points = np.sqrt(roots.shape[1]) * np.hstack([roots, -roots])
    state = space.initial.mean[:, None] + points[:8]
    following = jax.jit(type(space).transition)(space, state, points[8:], Now(0, state[:0]))
    assert abs(space.initial.mean[4]) > 1e-3
    np.testing.assert_allclose(following.mean(axis=1), space.initial.mean, atol=1e-12)
    np.testing.assert_allclose(np.cov(following[:4], bias=True), np.cov(state[:4], bias=True))


def test_a_large_polynomial_on_many_particles():
    random = np.random.default_rng(0)
    terms = [tuple(t for d in range(4 - k) for t in monomials(12, d)) for k in range(4)]
    weights = [random.normal(size=(2, len(monomials(7, k)), len(terms[k]))) for k in range(4)]
    state, shocks = random.normal(size=(12, 1500)), random.normal(size=(7, 1500))
    polynomial = Polynomial(tuple(weights), Basis(tuple(terms)))
    expected = sum(
        weights[k][:, i, j, None] * state[list(term)].prod(0) * shocks[list(power)].prod(0)
        for k in range(4)
        for i, power in enumerate(monomials(7, k))
        for j, term in enumerate(terms[k])
    )
    found = jax.jit(lambda p, s, u: p.at(s)(u))(polynomial, state, shocks)
    np.testing.assert_allclose(found, expected, atol=1e-10)


ASSET = """
var v x; varexo e; parameters beta theta rho;
beta = 0.9; theta = -1.5; rho = 0.6;
model; v = beta*exp(theta*x(+1))*(1 + v(+1)); x = rho*x(-1) + e; end;
steady_state_model; v = beta/(1 - beta); x = 0; end;
shocks; var e; stderr 0.03; end;
"""


def burnside(point):
    """Of the exact price-dividend ratio (Burnside, 1998): the terms in x^3 and in risk times x."""
    beta, theta, rho, sd = point
    i = jnp.arange(1, 600)
    slope = theta * rho * (1 - rho**i) / (1 - rho)
    variance = jnp.cumsum((theta * sd * (1 - rho**i) / (1 - rho)) ** 2)
    return jnp.sum(beta**i * (slope**3 / 6 + slope * (1 + variance / 2)))


def test_third_order_and_its_derivatives_are_those_of_an_exact_solution(written):
    model = written(ASSET, solver=pj.Perturbation(3), init="steady_state")

    def terms(point):
        params = dict(zip(("beta", "theta", "rho", "stderr_e"), point, strict=True))
        blocks = model.state_space(params).report.coefficients
        return blocks[3][0, 0, 0] + blocks[1][0, 0, 0]

    point = np.array([0.92, -1.2, 0.5, 0.04])
    value, gradient = jax.jit(jax.value_and_grad(terms))(point)
    expected = jax.jit(jax.value_and_grad(burnside))(point)
    np.testing.assert_allclose(value, expected[0], rtol=1e-10)
    np.testing.assert_allclose(gradient, expected[1], rtol=1e-9)


def test_agents_respond_to_added_volatility_as_to_volatility_in_the_equations(written):
    text = (HERE / "habits.mod").read_text()
    added = written(text, solver=pj.Perturbation(3), shocks=pj.StochasticVolatility(["e_b", "e_a"]))
    for old, new in {
        "dy ddy;": "dy ddy ha hb;",
        "varexo e_a e_b;": "varexo e_a e_b eta_a eta_b;",
        "+ e_a;": "+ exp(ha)*e_a;",
        "+ e_b;": "+ exp(hb)*e_b; ha = 0.95*ha(-1) + eta_a; hb = 0.7*hb(-1) + eta_b;",
        "exp(e_b)": "exp(exp(hb)*e_b)",
    }.items():
        text = text.replace(old, new)
    expected = pj.solve(written(text, solver=pj.Perturbation(3))).rules.iloc[:, :9]
    found = pj.solve(added, {"vol_rho_e_b": 0.7}).rules
    assert abs(found.loc["vol_e_a", "c"]) > 1e-4
    np.testing.assert_allclose(
        found.loc[["constant", "k(-1)", "e_a", "vol_e_a", "vol_e_b"]],
        expected.loc[["constant", "k(-1)", "e_a", "eta_a", "eta_b"]],
        atol=1e-12,
    )


def test_the_log_volatility_reaches_the_variables():
    def squared(lag, now, lead, u, p):
        return [now.x - u.e, now.v - lead.x**2]

    model = pj.from_equations(
        squared,
        {},
        variables="x v",
        stderr={"e": 0.5},
        solver=pj.Perturbation(3),
        shocks=pj.StochasticVolatility("e"),
        init="steady_state",
    )
    space, h = model.solved(None), np.array([[0.0, 0.1]])
    found = jax.jit(type(space).variables)(space, np.zeros((len(space.rest), 2)), 0 * h, Now(0, h))
    np.testing.assert_allclose(found[1], 0.25 * (1 + 2 * 0.95 * h[0]))


@pytest.mark.parametrize("init", ["stationary", "diffuse"])
def test_it_exports_for_a_gpu_with_no_callback(init):
    model = pj.load_mod(HERE / "habits.mod", solver=pj.Perturbation(3), init=init)
    leaves = jax.jit(lambda point: jax.tree.leaves(model.state_space(point)))
    module = jax.export.export(leaves, platforms=["cuda"])(model.complete(None)).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", module))
    assert targets
    assert all(target.startswith(("cu_", "cusolver_")) for target in targets), targets
