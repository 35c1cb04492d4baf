"""Finite elements against independent solutions, and under the filters."""

import jax
import numpy as np
import pandas as pd
import pytest

import pfjax as pj
from pfjax.statespace.space import Now

EXTREME = {"tau": 50.0, "stderr_e": 0.035}


def worst_error(model, case):
    path = pj.simulate(model, case["params"], shocks=pd.DataFrame({"e": case["e"]}))
    return np.abs([path[name].to_numpy() / case[name] - 1 for name in "ylk"]).max()


@pytest.mark.parametrize(("case", "bound"), [(0, 1e-6), (1, 2e-4)])
def test_paths_match_a_chebyshev_solution(growth, global_paths, case, bound):
    assert worst_error(growth, global_paths[case]) < bound


@pytest.mark.slow
def test_the_error_falls_as_the_mesh_is_refined(growth, global_paths):
    solvers = [pj.FiniteElements(elements, width=5.5) for elements in (4, 8, 16)]
    errors = [worst_error(growth.with_solver(solver), global_paths[1]) for solver in solvers]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


def test_identities_hold_exactly_and_the_euler_equation_nearly(growth):
    errors = pj.euler_errors(growth, EXTREME, periods=300, units="c", key=0).errors.to_numpy()
    assert 1e-12 < np.abs(errors[:, 0]).max() < 1e-4
    assert np.abs(errors[:, 1:]).max() < 1e-13


def test_the_mesh_follows_the_steady_state(growth):
    random = np.random.default_rng(0)
    for alpha, rho, tau in random.uniform([0.2, 0.5, 1], [0.6, 0.999, 20], (12, 3)):
        space = growth.solved({"alpha": alpha, "rho": rho, "tau": tau})
        capital, edges = space.rules.inputs[growth.variables.index("k")], space.edges()[0]
        lengths = np.diff(np.log(edges))
        assert abs(np.searchsorted(edges, capital) - 1 - lengths.argmin()) <= 1
        assert lengths.max() > 2 * lengths.min()


def test_a_path_that_leaves_the_mesh_is_reported(growth):
    shocks = pd.DataFrame({"e": np.r_[0.0, 0.0, 0.12, np.zeros(97)]})
    with pytest.warns(
        pj.PfjaxWarning, match=r"leaves the mesh: 'z' .* 4 of 100 rows, first at row 2"
    ):
        path = pj.simulate(growth, shocks=shocks)
    assert np.isfinite(path.to_numpy()).all()


def test_a_failure_names_its_region(growth):
    wild = {"tau": 50.0, "stderr_e": 0.1, "rho": 0.99}
    with pytest.raises(pj.ModelError, match=r"not converge on .* k\(-1\) from .* near k\(-1\) = "):
        growth.solved(wild)


# Burnside (1998) gives this price-dividend ratio in closed form. The second tree is the same with
# two more states, which makes its rule far from quadratic in each.
TREES = """
var v x g h; varexo e u; parameters beta theta rho mean;
beta = 0.95; theta = -1.5; rho = 0.6; mean = 0.0179;
model;
v = beta*exp(theta*(x(+1) + g(+1) + h(+1)))*(1 + v(+1));
x = (1 - rho)*mean + rho*x(-1) + e;
g = 0.5*g(-1) + u;
h = 0.3*h(-1) + 0.5*g(-1);
end;
steady_state_model; x = mean; g = 0; h = 0; v = 1/(1/(beta*exp(theta*mean)) - 1); end;
shocks; var e; stderr 0.015; var u; stderr 0.02; corr e, u = -0.3; end;
"""


def price_of_trees(states, theta, sd):
    """The sum over horizons of the expectation of a lognormal payoff."""
    law = np.array([[0.6, 0, 0], [0, 0.5, 0], [0, 0.5, 0.3]])
    cov = np.array([[sd**2, -0.3 * sd * 0.02], [-0.3 * sd * 0.02, 0.02**2]])
    loading, constant, price = np.zeros(3), 0.0, 0.0
    for _ in range(2000):
        exposure = loading + theta
        constant += np.log(0.95) + theta * 0.0179 + exposure[:2] @ cov @ exposure[:2] / 2
        loading = exposure @ law
        price += np.exp(constant + (states - [0.0179, 0, 0]) @ loading)
    return price


@pytest.mark.slow
def test_three_states_and_the_gradient_match_a_closed_form(written):
    model = written(TREES)
    assert [axis.label for axis in model.solver.mesh.reduction.axes] == ["x", "g", "h"]
    shocks, now = np.array([[0.03], [-0.02]]), Now(0, np.zeros((0, 1)))

    def price(point):
        space = model.state_space(model.complete({"theta": point[0], "stderr_e": point[1]}))
        return space.variables(space.rest[:, None], shocks, now)[0, 0]

    def exact(point):
        return price_of_trees(np.array([0.0479, -0.02, 0.0]), *point)

    point = np.array([-1.5, 0.015])
    value, gradient = jax.jit(jax.value_and_grad(price))(point)
    steps = np.diag([1e-5, 1e-7])
    slopes = [(exact(point + step) - exact(point - step)) / (2 * step.sum()) for step in steps]
    assert value == pytest.approx(exact(point), rel=2e-4)
    assert np.asarray(gradient) == pytest.approx(slopes, rel=5e-3)


BROCK_MIRMAN = """
var c k a dy y; varexo e; parameters alpha beta rho;
alpha = 0.36; beta = 0.96; rho = 0.9;
model;
1/c = beta*alpha*y(+1)/k/c(+1);
y = a*k(-1)^alpha;
c + k = y;
log(a) = rho*log(a(-1)) + e;
dy = log(y/y(-1));
end;
steady_state_model; a = 1; k = (alpha*beta)^(1/(1 - alpha)); y = k^alpha; c = y - k; dy = 0; end;
shocks; var e; stderr 0.1; end;
"""


def test_log_utility_and_full_depreciation_give_the_closed_form(written):
    path = pj.simulate(written(BROCK_MIRMAN), periods=100, key=0)
    output = path.a.iloc[1:] * path.k.shift().iloc[1:] ** 0.36
    assert path.k.iloc[1:].to_numpy() == pytest.approx(0.36 * 0.96 * output.to_numpy(), rel=1e-10)
    assert path.dy.iloc[1:].to_numpy() == pytest.approx(np.diff(np.log(path.y)), abs=1e-12)


@pytest.mark.slow
def test_four_states_beat_order_two(cases, tmp_path):
    # A shock that enters the resource constraint itself would be a fifth state.
    habits = tmp_path / "habits.mod"
    habits.write_text(
        (cases.parent / "dsge/perturbation/habits.mod").read_text().replace("exp(e_b)", "exp(b)")
    )
    errors = [
        pj.euler_errors(pj.load_mod(habits, solver=solver), periods=200, key=1).to_frame()["mean"]
        for solver in (pj.FiniteElements(), pj.Perturbation(2))
    ]
    assert errors[0].max(skipna=False) < errors[1].max(skipna=False) / 2


@pytest.fixture(scope="module")
def lik(growth):
    return pj.Likelihood(growth, pj.models.data("growth"), filter=pj.Guided(16))


@pytest.mark.slow
def test_guided_agrees_with_order_three_where_that_is_accurate(growth, lik):
    third = pj.Likelihood(growth.with_solver(pj.Perturbation(3)), lik.data, filter=pj.Guided(16))
    values = [float(lik(None, key)) for key in range(8)]
    assert np.std(values) < 0.02
    assert np.mean(values) == pytest.approx(float(third(None, 0)), abs=0.05)
    assert lik({"tau": 50.0, "stderr_e": 0.1, "rho": 0.99}, 0) == -np.inf


@pytest.mark.slow
def test_the_posterior_covers_the_truth(growth, lik):
    data = pj.simulate(growth, periods=100, key=3, observed=True)
    posterior = pj.sample(lik.with_data(data), pj.RandomWalk(), draws=2000, key=0)
    table = posterior.to_frame()
    truth = pd.Series(growth.params)[table.index]
    assert ((table["mean"] - truth).abs() < 3.5 * table["sd"]).all()


def test_prefiltered_data_are_centred_on_the_mean_of_a_trend(written):
    model = written("""
        var x; varexo e; model; x = 0.5*x(-1) + e; end; shocks; var e; stderr 1; end;
        varobs x; observation_trends; x (0.3); end;""")
    data = pd.DataFrame({"x": np.sin(np.arange(11))})
    lik = pj.Likelihood(model, data, prefilter=True, filter=pj.Guided(10))
    # Dynare's trend is 0.3 t for t = 1 to 11.
    assert float(lik.problem(None)[1].mean()) == pytest.approx(0.3 * 6)
