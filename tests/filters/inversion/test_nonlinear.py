"""`Inversion(draws=)` on small nonlinear models, against quadrature and the bootstrap filter."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfjax as pj
from pfjax.filters.inversion.system import Expansion, System

BENT = """
var x y; varexo e; parameters rho b; rho = 0.7; b = 0.05;
model; x = rho*x(-1) + e; y = x + b*x^2; end;
steady_state_model; x = 0; y = 0; end;
shocks; var e; stderr 0.6; end; varobs y;
"""
# Two shocks move one series, and the state enters at every order.
SPARE = """
var x v y; varexo e u; model; x = 0.7*x(-1) + e; v = 0.3*v(-1) + u; y = exp(0.15*x)/0.15 + v; end;
steady_state_model; x = 0; v = 0; y = 1/0.15; end;
shocks; var e; stderr 0.6; var u; stderr 0.4; end; varobs y;
"""
Y = pd.DataFrame({"y": [0.9, -0.3, 0.4, np.nan, 1.5, 2.6, 0.2, -0.8]})
SECOND = pj.Perturbation(order=2)


def by_quadrature(y, rho, b, law):
    """The data fix x, so only the start and the missing date need an integral."""
    grid, step = np.linspace(-9, 9, 1801, retstep=True)
    points, mass = grid, step * stats.norm.pdf(grid, 0, 0.6 / np.sqrt(1 - rho**2))
    for value in y:
        slope = np.sqrt(1 + 4 * b * value)
        later = grid if np.isnan(value) else np.array([(slope - 1) / (2 * b)])
        density = law.pdf(later[:, None] - rho * points) @ mass
        points, mass = later, density * (step if np.isnan(value) else 1 / slope)
    return np.log(mass.sum())


def assert_unbiased(lik, truth, point=None, *, error=0.0):
    ratios = np.exp([lik(point, key) - truth for key in range(40)])
    stderr = ratios.std(ddof=1) / np.sqrt(len(ratios))
    assert stderr < 0.03 and abs(ratios.mean() - 1) < 4 * np.hypot(stderr, error)


@pytest.fixture(scope="module")
def fat_tails(written):
    model = written(BENT, solver=SECOND, shocks=pj.StudentT("e"))
    return pj.Likelihood(model, Y, filter=pj.Inversion(draws=200))


@pytest.mark.parametrize(("rho", "df"), [(0.7, 4.0), (0.2, 30.0)])
def test_student_t_shocks_and_a_gap(fat_tails, rho, df):
    truth = by_quadrature(Y.y, rho, 0.05, stats.t(df, scale=0.6 * np.sqrt(1 - 2 / df)))
    assert_unbiased(fat_tails, truth, {"rho": rho, "df_e": df})


def test_data_out_of_reach_are_explained_by_their_date_and_shock(fat_tails):
    # The parabola's lowest value is -1 / (4 b), which the last datum passes at b = 0.31.
    with pytest.raises(pj.ModelError, match=r"lost with \d+% .* At row 7 .* responding to e"):
        fat_tails.require_finite({"b": 0.6}, 0)


@pytest.mark.slow
def test_the_gradient_is_the_derivative_under_one_key(fat_tails):
    gradient = jax.jit(jax.grad(lambda point: fat_tails(point, 0)))
    point = {"rho": 0.7, "b": 0.05, "df_e": 5.0, "stderr_e": 0.6}
    for name, slope in gradient(point).items():
        up, down = (fat_tails(point | {name: point[name] + h}, 0) for h in (1e-5, -1e-5))
        assert float(slope) == pytest.approx(float(up - down) / 2e-5, rel=2e-3, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "shocks"),
    [
        (3, None),
        (3, pj.StudentT("u")),
        (2, pj.StochasticVolatility(["e", "u"])),
        (2, [pj.StochasticVolatility("e"), pj.StudentT("e")]),
    ],
)
def test_more_shocks_than_series_against_the_bootstrap_filter(written, order, shocks):
    model = written(SPARE, solver=pj.Perturbation(order=order), shocks=shocks)
    lik = pj.Likelihood(model, Y + 1 / 0.15, filter=pj.Inversion(draws=500))
    blind = lik.with_filter(pj.Bootstrap(50_000))
    values = np.array([blind(key=key) for key in range(20)])
    assert_unbiased(lik, values.mean(), error=values.std() / np.sqrt(20))
    ours, theirs = (pj.smooth(one, key=0, draws=4000) for one in (lik, blind))
    for name in "shocks", "volatility":
        gaps = abs(getattr(ours, name) - getattr(theirs, name))
        assert (gaps < 5 * getattr(theirs, f"{name}_sd") / np.sqrt(1000)).all(axis=None)


@pytest.mark.slow
def test_another_branch_with_mass_is_reported_with_its_size(written):
    # Only the second date is near the vertex of the parabola, at x = -1.25.
    x = np.array([-0.2, -1.0, -0.3, 0.4])
    model = written(BENT.replace("b = 0.05", "b = 0.4"), solver=SECOND)
    lik = pj.Likelihood(model, pd.DataFrame({"y": x + 0.4 * x**2}), filter=pj.Inversion(draws=200))
    other = np.array([-0.2, -1.5, -0.3, 0.4])
    logs = [stats.norm.logpdf(path[1:] - 0.7 * path[:-1], 0, 0.6).sum() for path in (x, other)]
    with pytest.warns(pj.PfjaxWarning) as caught:
        pj.monte_carlo_error(lik, key=0, runs=4)
    assert f"add about {np.logaddexp(0, logs[1] - logs[0]):.2g} to" in str(caught[0].message)
    assert "At row 1 " in str(caught[0].message)


@pytest.mark.parametrize(
    ("extra", "order", "cause"),
    [("", 3, "respond to the volatilities"), ("shocks; corr e, u = 0.3; end;", 2, "not: e")],
)
def test_volatilities_that_cannot_be_integrated_out_are_refused(written, extra, order, cause):
    options = {"solver": pj.Perturbation(order=order), "shocks": pj.StochasticVolatility("e")}
    with pytest.raises(pj.ModelError, match=cause):
        pj.Likelihood(written(SPARE + extra, **options), Y + 7, filter=pj.Inversion(draws=10))


@pytest.mark.parametrize("pruning", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_polynomials_derivatives_are_those_of_automatic_differentiation(written, pruning):
    text = SPARE.replace("0.3*v(-1)", "0.3*v(-1) + 0.1*x(-1)*exp(v(-1) + e)")
    text += "shocks; corr e, u = 0.3; var y; stderr 0.1; end;"
    space = written(text, solver=pj.Perturbation(order=3, pruning=pruning)).solved(None)

    @jax.jit
    def both(x, multipliers):
        model = Expansion(System(space, np.ones((2, 1)), (0,)))
        plain = eqx.tree_at(lambda model: model.higher, model, None)
        return model.remainder(x, multipliers), plain.remainder(x, multipliers)

    n, random = len(space.rest), np.random.default_rng(0)
    ours, theirs = both(random.normal(size=(2, 3 + n)), random.normal(size=(2, n + 1)))
    for short, whole in zip(ours, theirs, strict=True):
        pads = [(0, a - b) for a, b in zip(whole.shape, short.shape, strict=True)]
        np.testing.assert_allclose(np.pad(short, pads), whole, atol=1e-12)
