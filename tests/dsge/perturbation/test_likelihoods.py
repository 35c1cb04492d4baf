"""First-order state spaces and their starts, through the likelihoods that they give."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pfjax as pj
from pfjax.dsge.initial import first_order_start
from pfjax.statespace.status import Status

TREND_AND_CYCLE = """
var y level slope cycle; varexo e_level e_slope e_cycle; parameters rho damping;
rho = 0.7; damping = 1;
model;
y = level + cycle;
level = level(-1) + slope(-1) + e_level;
slope = damping*slope(-1) + e_slope;
cycle = rho*cycle(-1) + e_cycle;
end;
shocks; var e_level = 0.2; var e_slope = 0.01; var e_cycle = 0.5; var y = 0.1; end;
varobs y;
"""
WALK = pd.DataFrame({"y": np.random.default_rng(0).normal(size=40).cumsum()})


def test_only_the_unit_roots_start_diffuse(written):
    model = written(TREND_AND_CYCLE, init="diffuse")
    peer = UnobservedComponents(WALK["y"], "lltrend", autoregressive=1, use_exact_diffuse=True)
    expected = peer.loglike([0.1, 0.2, 0.01, 0.5, 0.7])
    assert pj.Likelihood(model, WALK)() == pytest.approx(expected, abs=1e-7)

    start = model.solved({"damping": 0.99999}).initial
    np.testing.assert_allclose(start.diffuse, np.diag([1.0, 0, 0]), atol=1e-8)
    variances = np.diag(start.root @ start.root.T)[1:]
    np.testing.assert_allclose(variances, [0.01 / (1 - 0.99999**2), 0.5 / 0.51], rtol=1e-7)


def test_a_stationary_start_names_the_unit_roots_and_offers_the_diffuse_one(written):
    model = written(TREND_AND_CYCLE)
    with pytest.raises(pj.ModelError, match=r'unit root in y, level, slope, so .*init="diffuse"'):
        model.solved(None)


def test_the_wide_start_trends_correlations_and_known_scales(written):
    model = written(
        """
        var x y; varexo e u; parameters g; g = 0.3;
        model; x = 0.5*x(-1) + e; y = 1 + x + u; end;
        shocks; var e; stderr 2; var u; stderr 1; corr u, e = 0.25; end;
        heteroskedastic_shocks; var e; periods 2; values 3; var u; periods 2; scales 0.5; end;
        varobs y; observation_trends; y (2*g); end;
        """,
        init="wide",
    )
    assert model.params["corr_e_u"] == 0.25
    # x[1] and y[1] are independent with variance 10, so y[1] says nothing of y[2].
    variance = 0.25 * 10 + 9 + 0.25 + 2 * 0.25 * 3 * 0.5
    expected = stats.norm.logpdf([0.4, -1.0], [1.6, 2.2], np.sqrt([10, variance])).sum()
    assert pj.Likelihood(model, pd.DataFrame({"y": [0.4, -1.0]}))() == pytest.approx(expected)
    np.testing.assert_allclose(model.solved(None).centre(2), [1.9])


def test_loglinear_reports_logs(written):
    model = written("""
    var y; varexo e; model; y = 3*y(-1)^0.5*exp(2*e); end; steady_state_model; y = 9; end;
    varobs y; estimation(loglinear, logdata);
    """)
    expected = {"constant": np.log(9), "y(-1)": 0.5, "e": 2}
    assert pj.solve(model).rules["y"].to_dict() == pytest.approx(expected)


def test_the_diffuse_directions_and_their_derivative():
    basis = np.random.default_rng(0).normal(size=(4, 4))

    def law(turn):
        turned = basis + turn * basis[::-1].T
        roots = np.diag([1, 1, 0.999, 0.2]) + np.diag([1.0, 0, 0], 1)
        return turned, turned @ roots @ jnp.linalg.inv(turned)

    def found(turn):
        return first_order_start("diffuse", law(turn)[1], basis).law.diffuse

    def expected(turn):
        directions = law(turn)[0][:, :2]
        return directions @ jnp.linalg.solve(directions.T @ directions, directions.T)

    both = jax.jit(lambda t: [jax.jvp(f, (t,), (1.0,)) for f in (found, expected)])(0.1)
    np.testing.assert_allclose(*both, atol=1e-5, equal_nan=False)


@pytest.fixture(scope="module")
def istc(reference):
    entry, model, data = reference("istc, linear")
    return entry, model, pj.Likelihood(model, data)


def test_a_batch_gives_each_point_its_own_status(istc):
    _, model, _ = istc
    cases = [
        ({}, Status.OK),
        ({"rho": 1.2}, Status.NO_UNIQUE_STABLE_SOLUTION),
        ({"rho": 1.0}, Status.NO_STATIONARY_START),
        ({"rho": 1 - 1e-8}, Status.NO_STATIONARY_START),
        ({"rho": 0.99999}, Status.OK),
        ({"beta": 1.5}, Status.NO_STEADY_STATE),
        ({"stderr_logl": -1.0}, Status.BAD_PARAMETER),
        ({"alpha": np.nan}, Status.BAD_PARAMETER),
        ({"alpha": 0.3}, Status.OK),
    ]
    points = jax.tree.map(lambda *v: np.array(v), *(model.complete(p) for p, _ in cases))
    batch = jax.jit(jax.vmap(model.state_space))(points)
    assert batch.status.tolist() == [status for _, status in cases]
    alone = model.solved(cases[-1][0])
    np.testing.assert_allclose(batch.dynamics.state[-1], alone.dynamics.state, atol=1e-12)


def test_the_likelihood_and_its_first_two_derivatives(istc):
    entry, model, lik = istc
    assert lik() == pytest.approx(entry["loglik"], abs=1e-5)
    names = ["rho", "beta", "alpha", "delta", "stderr_e_a"]
    point = np.array([model.params[name] for name in names])
    direction = point * [0.1, 0.02, 1, -1, 1]

    def value(values):
        return lik(dict(zip(names, values, strict=True)))

    slope, curvature = jax.jit(lambda p: jax.jvp(jax.grad(value), (p,), (direction,)))(point)
    h = 1e-4
    below, at, above = (float(value(point + step * direction)) for step in (-h, 0, h))
    assert float(jnp.dot(slope, direction)) == pytest.approx((above - below) / (2 * h), rel=1e-4)
    assert float(jnp.dot(curvature, direction)) == pytest.approx(
        (above - 2 * at + below) / h**2, rel=1e-4
    )
